// Sample files for the tests in this folder.

export const MODEL = "data/command/shell/m";
export const OTHER = { "files/other": "other" };
export const OURS = { "files/ours": "ours" };

/** The files of an item with one version. */
export function item(name: string, text: string) {
  return {
    [`${MODEL}/${name}/1/metadata.yaml`]: `id: ${text}\nversion: 1\n`,
    [`${MODEL}/${name}/1/raw`]: text,
    [`${MODEL}/${name}/latest`]: "1",
  };
}
