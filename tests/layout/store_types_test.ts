// The types that store/mod.ts exports must not expose stored documents or the
// driver's handles, however deep inside another type they are.
import assert from "node:assert/strict";
import { join, relative } from "node:path";
import ts from "npm:typescript@5.9.3";

const STORE = join(
  import.meta.dirname!,
  "../../extensions/datastores/mongodb/store",
);
/** The one type in format.ts that is not a stored shape. */
const PUBLIC_IN_FORMAT = "Revision";
/** `findInView` takes a user's own filter as the driver's untyped `Document`. */
const MAY_USE_DOCUMENT = "findInView";
/** A number, a word or a list of words, whose inferred type hides nothing. */
const LITERAL = /^([\d\s*_]+|"\w+"|\[["\w\s,]+\] as const)$/;

function isPrivate(node: ts.Node): boolean {
  if (!ts.isClassElement(node)) return false;
  return (!!node.name && ts.isPrivateIdentifier(node.name)) ||
    !!(ts.getCombinedModifierFlags(node) & ts.ModifierFlags.Private);
}

/** The walk reads only annotations, so an inferred type could hide a leak. */
function lacksAnnotation(node: ts.Node): boolean {
  if (ts.isVariableDeclaration(node) || ts.isPropertyDeclaration(node)) {
    const value = node.initializer?.getText() ?? "";
    return !node.type && !LITERAL.test(value);
  }
  return (ts.isFunctionDeclaration(node) || ts.isMethodDeclaration(node) ||
    ts.isGetAccessor(node)) && !node.type;
}

/** Follows every type that the exports mention. Each leak comes with its route. */
function walkExports(): { reached: Set<string>; leaks: string[] } {
  const entry = join(STORE, "mod.ts");
  const program = ts.createProgram([entry], {
    module: ts.ModuleKind.Preserve,
    target: ts.ScriptTarget.ESNext,
    noLib: true,
    types: [],
  });
  const checker = program.getTypeChecker();
  const seen = new Set<ts.Node>();
  const reached = new Set<string>();
  const leaks: string[] = [];

  const follow = (symbol: ts.Symbol | undefined, from: string[]): void => {
    if (!symbol) return;
    const route = [...from, symbol.name];
    const leak = (): void => void leaks.push(route.join(" > "));
    const imported = ts.findAncestor(
      symbol.declarations?.[0],
      ts.isImportDeclaration,
    );
    if (imported?.moduleSpecifier.getText().includes("npm:mongodb")) {
      if (route.join() !== `${MAY_USE_DOCUMENT},Document`) leak();
      return;
    }
    const target = symbol.flags & ts.SymbolFlags.Alias
      ? checker.getAliasedSymbol(symbol)
      : symbol;
    for (const node of target.declarations ?? []) {
      if (seen.has(node)) continue;
      seen.add(node);
      reached.add(target.name);
      const isStoredShape =
        relative(STORE, node.getSourceFile().fileName) === "format.ts" &&
        !(target.flags & ts.SymbolFlags.Value) &&
        target.name !== PUBLIC_IN_FORMAT;
      if (isStoredShape) leak();
      else visit(node, route);
    }
  };

  const visit = (node: ts.Node, route: string[]): void => {
    if (ts.isBlock(node) || isPrivate(node)) return;
    if (lacksAnnotation(node)) {
      leaks.push(`${route.join(" > ")} needs a type annotation`);
    }
    const name = ts.isTypeReferenceNode(node)
      ? node.typeName
      : ts.isTypeQueryNode(node)
      ? node.exprName
      : ts.isExpressionWithTypeArguments(node) && node.expression;
    if (name) {
      const first = ts.isQualifiedName(name) ? name.left : name;
      follow(checker.getSymbolAtLocation(first), route);
    }
    ts.forEachChild(node, (child) => visit(child, route));
  };

  const module = checker.getSymbolAtLocation(program.getSourceFile(entry)!)!;
  for (const symbol of checker.getExportsOfModule(module)) follow(symbol, []);
  return { reached, leaks };
}

Deno.test("no stored document's type and no driver type leaves store/", () => {
  const { reached, leaks } = walkExports();
  // mod.ts exports neither name, so the walk must have followed a reference.
  assert.ok(reached.has("Basis") && reached.has("Target"));
  assert.deepEqual(leaks, []);
});
