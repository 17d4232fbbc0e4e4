// The actions that three machines can take, and the generators of random
// histories.
import * as fc from "npm:fast-check@5.0.1";
import { asHost, type Host, type Liberties } from "./hosts.ts";

export const MACHINES = 3;
/**
 * Few names, so that machines collide. Some are inside others, so that files
 * and directories collide too.
 */
const FILES = [
  "files/a",
  "files/b",
  "files/a/x",
  "files/a/y/z",
  "files/b/x",
  "config/c",
];
export const ITEMS = ["data/t/m/one", "data/t/m/two", "data/t/n/one"];

/**
 * `inline` content needs no chunk and `chunk` needs one. `chunks` needs two, of
 * which all such files share the first.
 */
export type Size = "inline" | "chunk" | "chunks";

/** A change to a cache, made as swamp makes it. */
export type Edit =
  & Marking
  & (
    | { do: "write"; path: string; size: Size }
    | { do: "delete"; path: string }
    | { do: "rename"; path: string; to: string }
    | { do: "add version"; item: string; size: Size }
    | { do: "append"; item: string }
    | { do: "delete version"; item: string; nth: number }
    | { do: "delete model unmarked"; model: string }
    | { do: "mark only"; path: string }
  );

/**
 * How an edit is marked. By default its path is marked once, just before the
 * change.
 */
export interface Marking {
  bulk?: boolean;
  /** Mark the parent directory instead of the path. */
  wide?: boolean;
  /** Repeat the marks after the change. */
  again?: boolean;
  /** A call that a parallel step makes between the mark and the change. */
  between?: "push" | "pull";
}

/** What happens to a cache from outside swamp. */
export type Outsider =
  | { do: "remove by hand"; path: string; nth?: number; file?: string }
  | { do: "copy cache" | "renew directories" | "spoil" | "visit other store" };

/** A fault that hits a call at its request number `at`, counted from 0. */
export interface Fault {
  at: number;
  /** Whether the server executes the request before the fault hits. */
  applied: boolean;
  /**
   * How the call is interrupted. `drop` only closes the connection, so the call
   * continues.
   */
  end?: "abort" | "kill" | "drop";
  /** What the next machine does while the request is held. */
  meanwhile?: Action[];
}

/** A call to the datastore. */
export interface Call {
  do: "pull" | "push" | "prepare" | "commit" | "hydrate" | "fetch" | "collect";
  path?: string;
  model?: string;
  subdir?: string;
  metadataOnly?: boolean;
  item?: string;
  fault?: Fault;
}

export type Action =
  | Edit
  | Call
  | Outsider
  | { do: "end process" }
  | { do: "lock"; model?: string; actions: Action[] };

/** One machine's turn. */
export interface Step {
  machine: number;
  action: Action;
}

export interface History {
  namespace?: string;
  steps: Step[];
}

type Any<T> = fc.Arbitrary<T>;

function weighted<T>(...choices: [number, Any<T>][]): Any<T> {
  return fc.oneof(
    ...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })),
  );
}

function action<T>(name: string, fields = {}): Any<T> {
  return fc.record({ do: fc.constant(name), ...fields }) as Any<T>;
}

function sometimes<T>(oneIn: number, value: Any<T>): Any<T | undefined> {
  return weighted([oneIn - 1, fc.constant(undefined)], [1, value]);
}

const path = fc.constantFrom(...FILES);
const item = fc.constantFrom(ITEMS[0], ...ITEMS);
const model = fc.constantFrom("m", "m", "n");
const bulk = sometimes(5, fc.constant(true));
/**
 * Selects a version by position. Negative numbers count back from the newest.
 */
const nth = fc.integer({ min: -2, max: 3 });
const size = weighted<Size>(
  [8, fc.constant("inline")],
  [3, fc.constant("chunk")],
  [1, fc.constant("chunks")],
);

const edit = weighted<Edit>(
  [5, action("write", { path, size, bulk })],
  [2, action("delete", { path, bulk })],
  [1, action("delete", { path: item })],
  [2, action("rename", { path, to: path, bulk })],
  [7, action("add version", { item, size })],
  [2, action("append", { item })],
  [2, action("delete version", { item, nth })],
);
const edits = fc.array(edit, { minLength: 1, maxLength: 3 });

const PULL: Call = { do: "pull" };
const PUSH: Call = { do: "push" };
const COLLECT: Call = { do: "collect" };
// What another machine does in the middle of a call. It takes no lock, because
// the interrupted machine may hold that lock.
const intrusion = weighted<Action[]>(
  [1, fc.constant([COLLECT, COLLECT])],
  [2, edits.map((some) => [...some, PUSH])],
  [3, edits.map((some) => [PULL, ...some, PUSH, COLLECT, COLLECT])],
);

/**
 * A fault in half of the cases. `requests` is roughly how many requests the
 * call sends.
 */
function faultOf(requests: number): Any<Fault | undefined> {
  const when = { at: fc.nat(requests - 1), applied: fc.boolean() };
  return sometimes(
    2,
    weighted<Fault>(
      [
        1,
        fc.record({ ...when, end: fc.constantFrom("abort", "abort", "drop") }),
      ],
      [
        1,
        fc.record({
          ...when,
          end: sometimes(3, fc.constantFrom("abort", "drop")),
          meanwhile: intrusion,
        }),
      ],
    ),
  );
}

const push = action<Call>("push", { fault: faultOf(6) });
const prepare = action<Call>("prepare", { fault: faultOf(4) });
const commit = action<Call>("commit", { fault: faultOf(3) });
const fullPull = action<Call>("pull", { fault: faultOf(3) });
const pull = weighted<Call>(
  [3, fullPull],
  [1, action("pull", { model, fault: faultOf(3) })],
  [1, action("pull", { subdir: fc.constantFrom("files", "data", "config") })],
  [2, action("pull", { metadataOnly: fc.constant(true), fault: faultOf(2) })],
);
const killed = fc.record({
  do: fc.constantFrom("push", "push", "pull"),
  fault: fc.record({
    at: fc.nat(7),
    applied: fc.boolean(),
    end: fc.constant("kill"),
  }),
}) as Any<Call>;

const modelRun = fc.tuple(model, fc.nat(5), edits, prepare, commit).map((
  [model, deletes, edits, prepare, commit],
): Action => ({
  do: "lock",
  model,
  actions: [
    { do: "pull", model },
    ...deletes === 5
      ? [{ do: "delete model unmarked", model } as const]
      : edits,
    { ...prepare, model },
    { do: "lock", actions: [commit] },
  ],
}));
const globalCommand = fc.tuple(sometimes(2, fullPull), edits, push).map((
  [pull, edits, push],
): Action => ({
  do: "lock",
  actions: [...pull ? [pull] : [], ...edits, push],
}));

const byHand = weighted<Outsider>(
  [2, action("remove by hand", { path })],
  [3, action("remove by hand", { path: item })],
  [1, action("remove by hand", { path: item, file: fc.constant("latest") })],
  [3, action("remove by hand", { path: item, nth })],
  [1, action("remove by hand", { path: item, nth, file: fc.constant("raw") })],
  [
    2,
    action("remove by hand", {
      path: fc.constantFrom("data", "files", "data/t/m"),
    }),
  ],
);

const liberties: Any<Liberties> = fc.record({
  again: fc.boolean(),
  wide: sometimes(4, fc.constant(true)).map(Boolean),
  between: sometimes(2, fc.constantFrom("push", "pull")),
  reads: sometimes(3, fc.constant(true)).map(Boolean),
});

const step: Any<Step & { free: Liberties }> = fc.record({
  free: liberties,
  machine: fc.nat(MACHINES - 1),
  action: weighted<Action>(
    [70, edit],
    [36, push],
    [36, pull],
    [14, modelRun],
    [10, globalCommand],
    [8, prepare],
    [10, commit],
    [6, action("hydrate", { item, fault: faultOf(3) })],
    [10, action("collect", { fault: faultOf(14) })],
    [16, action("end process")],
    [1, killed],
    [22, byHand],
    [6, action("mark only", { path: fc.oneof(path, item), bulk })],
    [8, action("fetch", { path })],
    [5, action("copy cache")],
    [5, action("renew directories")],
    [4, action("spoil")],
    [4, action("visit other store")],
  ),
});

/**
 * Redirects every edit to a single item or file, so that the machines collide
 * more often.
 */
function crowd<T>(steps: T[], into: "item" | "file"): T[] {
  const [item, path] = [ITEMS[0], FILES[0]];
  return JSON.parse(JSON.stringify(steps), (key, value) => {
    if (key === "model") return "m";
    if (/^(remove by hand|mark only|fetch)$/.test(value?.do)) {
      if (into === "file") return { do: value.do, path };
      return ITEMS.includes(value.path) ? { ...value, path: item } : value;
    }
    if (into === "file") {
      if (value?.do === "delete version") return { do: "delete", path };
      if (!value?.item || value.do === "hydrate") return value;
      return { do: "write", path, size: value.size ?? "inline" };
    }
    if (key === "item") return item;
    if (!value?.path || ITEMS.includes(value.path)) return value;
    if (value.do === "write") return { do: "append", item };
    const nth = (FILES.indexOf(value.path) % 3) - 1;
    return { do: "delete version", item, nth };
  });
}

/**
 * Opening steps that give all machines an item with so many versions that a
 * push checks only some of them.
 */
const LONG_ITEM: Step[] = [
  ...Array(9).fill({
    machine: 0,
    action: { do: "add version", item: ITEMS[0], size: "inline" },
  }),
  ...Array.from({ length: MACHINES }).flatMap((_, machine) =>
    [PULL, PUSH].map((action) => ({ machine, action }))
  ),
];

/** Generates histories from `length` random steps. */
export function histories(host: Host, length: number): Any<History> {
  const drawn = fc.tuple(
    sometimes(4, fc.constant("ns")),
    fc.array(step, { minLength: length, maxLength: length }),
    fc.constantFrom(undefined, "item", "file"),
    fc.boolean(),
  );
  return fc.noBias(drawn).map(([namespace, steps, into, long]) => ({
    namespace,
    steps: (long && into !== "file" ? LONG_ITEM : [])
      .concat(asHost(host, into ? crowd(steps, into) : steps)),
  }));
}
