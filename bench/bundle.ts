/**
 * Bundles a module as swamp does: everything inline but zod, which the process
 * that loads the bundle supplies as `globalThis.suppliedZod`.
 */
export async function bundle(module: string, output: string): Promise<void> {
  const { success, stderr } = await new Deno.Command(Deno.execPath(), {
    args: [
      "bundle",
      "--no-lock",
      "--node-modules-dir=none",
      "--platform=deno",
      "--external=npm:zod@4",
      `--output=${output}`,
      module,
    ],
  }).output();
  if (!success) {
    throw new Error(
      `Cannot bundle ${module}:\n${new TextDecoder().decode(stderr)}`,
    );
  }
  const code = (await Deno.readTextFile(output)).replace(
    /^import (?:\* as )?([^;"]+) from "npm:zod@4";/gm,
    (_, names) =>
      `const ${names.replaceAll(" as ", ": ")} = globalThis.suppliedZod;`,
  );
  await Deno.writeTextFile(output, code);
}
