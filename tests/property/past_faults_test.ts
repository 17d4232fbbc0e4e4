// Histories that once exposed a bug, and that few random seeds would generate.
// Each passes if the checks in ledger.ts hold throughout.
import { teamTest } from "../support/team.ts";
import { createPlayer } from "./player.ts";
import type { Action, Step } from "./steps.ts";

const [item, path] = ["data/t/m/one", "files/a"];
const pull: Action = { do: "pull" };
const push: Action = { do: "push" };
const collect: Action = { do: "collect" };
const write: Action = { do: "write", path, size: "inline" };
const remove: Action = { do: "delete", path };
const add: Action = { do: "add version", item, size: "inline" };
const append: Action = { do: "append", item };
const adds = (count: number): Action[] => Array(count).fill(add);
const drop = (nth: number): Action => ({ do: "delete version", item, nth });
/**
 * A push that commits on the server, but is aborted before the machine gets the
 * reply.
 */
const unheard: Action[] = [
  { do: "prepare" },
  { do: "commit", fault: { at: 0, applied: true, end: "abort" } },
];

const by = (machine: number) => (...actions: Action[]): Step[] =>
  actions.map((action) => ({ machine, action }));
const [a, b] = [by(0), by(1)];

const HISTORIES: Record<string, Step[][]> = {
  "a version that a push fetched can be deleted whole": [
    a(add, add, drop(0), push),
    b(pull),
    a(append, push),
    b({ do: "remove by hand", path: item }, add, push, drop(1), push),
  ],
  "a version stays deleted if a pull adds another between its mark and its removal":
    [
      a(add, add, push),
      b(pull),
      a(add, push),
      b({ ...drop(0), wide: true, between: "pull" }, push),
    ],
  "a version stays deleted if a pull restores another between its mark and its removal":
    [
      a(add, add, push),
      b(
        pull,
        { do: "remove by hand", path: item, nth: 0 },
        { ...drop(-1), wide: true, between: "pull" },
        push,
      ),
    ],
  "a version that won a conflict in a push stays deleted": [
    a({ ...add, again: true }),
    b(add, push),
    a(push, { do: "delete", path: item, again: true }, push),
  ],
  "a `latest` that an ended process set to a number from before a deletion is no damage":
    [
      a(add, push, drop(0), push, add, { do: "end process" }),
      b(add, add, push),
    ],
  "versions that were removed by hand keep a `latest` when swamp deletes the only one it sees":
    [
      a(add, add, push),
      b(pull, { do: "remove by hand", path: item }),
      a(add, push),
      b(
        { do: "pull", model: "n" },
        { do: "delete", path: item, again: true },
        push,
      ),
    ],
  "a file that became a directory right after its write stays deleted": [
    a(write, { ...write, between: "push" }, { ...write, path: `${path}/x` }),
    a({ do: "rename", path: `${path}/x`, to: "files/b" }, push),
  ],
  "a file that became a directory under a bulk mark stays deleted": [
    a(write, push),
    a({ ...write, path: `${path}/x`, bulk: true }),
    a({ do: "rename", path: `${path}/x`, to: "files/b" }, push),
  ],
  "an item keeps a valid `latest` when a teammate deletes the version that an unpushed one conflicted with":
    [
      a(add, push),
      b(add, pull),
      a(drop(0), push),
    ],
  "an item keeps a valid `latest` when a pull brings the deletion of the version that an unpushed one conflicted with":
    [
      a(add, push),
      b(add, pull),
      a(drop(0), push),
      b(pull),
    ],
  "an item keeps a valid `latest` when a pull brings the deletion of a version numbered above the unpushed one":
    [
      a(add, add, drop(0), push),
      b(add, pull),
      a(drop(0), push),
      b(pull),
    ],
  "no `latest` is left when two machines each delete one of an item's two versions":
    [
      a(add, add, push),
      b(pull, drop(0)),
      a(drop(1), push),
    ],
  "a new version of an item that a teammate deleted is handled correctly after a push that was only prepared":
    [
      a(add, push),
      b(pull, { do: "delete", path: item }, push),
      a(add, { do: "prepare" }),
    ],
  "a new version of an item that a teammate deleted is handled correctly after a pull":
    [
      a(add, push),
      b(pull, { do: "delete", path: item }, push),
      a(add, pull),
    ],
  "deleting a conflicting unpushed version leaves the teammate's version and its `latest`":
    [
      a(add, push),
      b(add, pull, drop(0)),
    ],
  "a machine can delete a file whose commit reply was lost, even after garbage collection":
    [
      a(write, ...unheard, collect, remove),
    ],
  "a machine's next write does not conflict with its own commit whose reply was lost":
    [
      a(write, ...unheard),
      b(add, push, collect),
      a(write),
    ],
  "a commit whose reply was lost does not bring back a file that a teammate has since deleted":
    [
      a(write, ...unheard),
      b(pull, remove, push, collect, collect),
    ],
  "an append to a version is pushed after a pull has brought newer versions": [
    a(add, add, push),
    b(pull, append),
    a(add, add, push),
    b(pull),
  ],
  "an append to a version that a deletion made the newest is pushed after a pull has brought a newer version":
    [
      a(...adds(4), push),
      b(pull, push, drop(3), append),
      a(add, push),
      b(pull),
    ],
  "an append to a version is pushed after the deleted versions above it were written again":
    [
      a(...adds(6), push, drop(5), drop(4), append, add, add),
    ],
  "no version is lost when an item is deleted and rewritten, and a pull brings a teammate's version before the push":
    [
      a(...adds(9), drop(0), push),
      b(pull, push, { do: "delete", path: item }, ...adds(5)),
      a(add, push),
      b(pull),
    ],
  "an append to a version is still pushed after preparePush has seen a teammate's newer versions":
    [
      a(...adds(5), push),
      b(pull, append),
      a(add, add, push),
      b({ do: "prepare" }),
    ],
  "a version's deletion is pushed when only its item is marked, before and after the removal":
    [
      a(add, add, push, { ...drop(0), wide: true, again: true }),
    ],
  "a machine can write a file again after losing a conflict to a write that was then deleted and collected":
    [
      a(write, push),
      b(write, { do: "prepare" }, {
        do: "commit",
        fault: {
          at: 0,
          applied: true,
          meanwhile: [pull, remove, push, collect, collect],
        },
      }, write),
    ],
  "deleting an item also deletes a version that this machine deleted earlier and a pull brought back":
    [
      a(add, add, { ...drop(1), again: true }, push),
      b(pull, add, add, push),
      a(pull, { do: "delete", path: item, again: true }),
    ],
  "a `latest` that changes from 10 to 1 is not mistaken for a truncated file": [
    a(...adds(10), push, { do: "remove by hand", path: item }, add),
  ],
  "a version's deletion is still pushed when a bulk mark follows it": [
    a(add, push, drop(0), { ...write, bulk: true }),
  ],
  "deleting an item's only new version does not delete the older versions that were removed by hand":
    [
      a(add, add, push, { do: "remove by hand", path: item }, {
        ...add,
        again: true,
      }, drop(0)),
    ],
  "a directory's old files are deleted when it is replaced by a file and then by a directory again":
    [
      a({ ...write, path: `${path}/y/z` }, push),
      b(pull, write, { ...write, path: `${path}/x` }, push),
    ],
  "a push survives a conflict whose winning write is replaced and collected before it can be downloaded":
    [
      a(write, push),
      b(write, { do: "prepare" }, {
        do: "commit",
        fault: {
          at: 0,
          applied: true,
          meanwhile: [pull, write, push, collect, collect],
        },
      }),
    ],
  "commitPush does not record a conflict with an edit again, if a later push has recorded it":
    [
      a(write, push),
      b(write, { do: "prepare" }, push, { do: "commit" }),
    ],
  "commitPush does not record a conflict with a directory again, if a later push has recorded it":
    [
      a({ ...write, path: `${path}/x` }, push),
      b(write, { do: "prepare" }, push, { do: "commit" }),
    ],
  "commitPush does not record a conflict with a deletion again, if a later push has recorded it":
    [
      a(write, push),
      b(pull, write),
      a(remove, push),
      b({ do: "prepare" }, push, { do: "commit" }),
    ],
  "commitPush loses no new work when a conflicting file has become a directory since preparePush":
    [
      a(write, push),
      b(pull, write),
      a(remove, push),
      b({ do: "prepare" }, { ...write, path: `${path}/x` }, { do: "commit" }),
    ],
  "commitPush loses no new work when a conflicting file's directory has become a file since preparePush":
    [
      a({ ...write, path: `${path}/x` }, push),
      b(pull, { ...write, path: `${path}/x` }),
      a(remove, push),
      b({ do: "prepare" }, write, { do: "commit" }),
    ],
  ...Object.fromEntries(
    [false, true].flatMap((wide) =>
      [[path, `${path}/x`], [`${path}/x`, path]].map(([ours, theirs]) => [
        `a sync that puts ${theirs} in place of ${ours} makes no deletion, with the mark on ${
          wide ? "its directory" : "the file"
        }`,
        [
          a({ ...write, path: theirs }, push),
          b(
            { ...write, path: ours, wide, again: true },
            push,
            { do: "remove by hand", path },
          ),
        ],
      ])
    ),
  ),
};

for (const [name, turns] of Object.entries(HISTORIES)) {
  teamTest(name, (team) => createPlayer(team).play({ steps: turns.flat() }));
}
