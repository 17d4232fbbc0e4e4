/**
 * Parses YAML as swamp does. swamp's parser, @std/yaml, descends from js-yaml 3.
 * js-yaml 4 tolerates the same mistakes, such as an unindented closing brace, and
 * js-yaml 5 does not. So this uses version 4, with swamp's rules for numbers.
 */
import yaml from "npm:js-yaml@4.3.3";

/**
 * Generous, because a run's record includes its inputs and outputs, which can be
 * deeply nested.
 */
const MAX_DEPTH = 1000;
/** A leading zero means octal, so `017` is 15, and `09` and `0o17` are text. */
const INTEGER = /^[-+]?(0b[01_]+|0x[\da-fA-F_]+|0[0-7_]*|[1-9][\d_]*)$/;
const FLOAT =
  /^(([-+]?(0|[1-9][\d_]*)(\.[\d_]*)?|\.[\d_]+)([eE][-+]?\d+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN))$/;

function numberType(
  name: string,
  form: RegExp,
  valueOf: (unsigned: string) => number,
): unknown {
  return new yaml.Type(`tag:yaml.org,2002:${name}`, {
    kind: "scalar",
    resolve: (source: string) => form.test(source) && !source.endsWith("_"),
    construct(source: string): number {
      const value = valueOf(source.replace(/^[-+]|_/g, ""));
      return source.startsWith("-") ? -value : value;
    },
  });
}

const { types } = yaml;
const SCHEMA: unknown = yaml.FAILSAFE_SCHEMA.extend({
  implicit: [
    types.null,
    types.bool,
    numberType("int", INTEGER, (it) => Number(it.replace(/^0(?=\d)/, "0o"))),
    numberType("float", FLOAT, (it) => /inf/i.test(it) ? Infinity : Number(it)),
    types.merge,
  ],
  // Timestamps stay strings unless they are tagged, because our callers expect
  // strings.
  explicit: [types.timestamp, types.binary, types.omap, types.pairs, types.set],
});

/** Where the parser is, and the node that it has just read. */
interface ParserState {
  position: number;
  kind: string | null;
  result: unknown;
}

/** Parses one YAML document. A syntax error has its line in `error.mark.line`. */
export function parseYaml(text: string, maxAliases = Infinity): unknown {
  // Count aliases by position, since the parser can report one alias twice.
  const aliases = new Set<number>();
  function listener(event: string, state: ParserState): void {
    // A node that has a value but no kind is an alias.
    if (event !== "close" || state.kind || state.result === null) return;
    if (aliases.add(state.position).size <= maxAliases) return;
    throw new Error(`it has over ${maxAliases} aliases`);
  }
  return yaml.load(text, { schema: SCHEMA, maxDepth: MAX_DEPTH, listener });
}
