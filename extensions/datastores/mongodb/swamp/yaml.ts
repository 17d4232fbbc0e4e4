/**
 * YAML as swamp reads it. Its library, @std/yaml, descends from js-yaml 3 and
 * forgives the same slips as version 4, such as a closing brace that is not
 * indented. Version 5 refuses those. Only the rules for numbers differ.
 */
import yaml from "npm:js-yaml@4.3.3";

/** A run's record holds its inputs and outputs, which can be deep. */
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
  // A time stays text unless it is tagged: its readers here want text.
  explicit: [types.timestamp, types.binary, types.omap, types.pairs, types.set],
});

/** Where the parser is, and the node that it has just read. */
interface ParserState {
  position: number;
  kind: string | null;
  result: unknown;
}

/** The value of a YAML document. An error of syntax has a `mark`, with its `line`. */
export function parseYaml(text: string, maxAliases = Infinity): unknown {
  // By position, since one alias can close two nodes.
  const aliases = new Set<number>();
  function listener(event: string, state: ParserState): void {
    // Only an alias gives a value without having a kind.
    if (event !== "close" || state.kind || state.result === null) return;
    if (aliases.add(state.position).size <= maxAliases) return;
    throw new Error(`it has over ${maxAliases} aliases`);
  }
  return yaml.load(text, { schema: SCHEMA, maxDepth: MAX_DEPTH, listener });
}
