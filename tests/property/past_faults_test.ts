// Histories that once broke a promise, and that few seeds would draw again.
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
/** The head is swapped, and the machine never hears of it. */
const unheard: Action[] = [
  { do: "prepare" },
  { do: "commit", fault: { at: 0, applied: true, end: "abort" } },
];

const by = (machine: number) => (...actions: Action[]): Step[] =>
  actions.map((action) => ({ machine, action }));
const [a, b] = [by(0), by(1)];

const HISTORIES: Record<string, Step[][]> = {
  "a version that outlives its rival has a latest": [
    a(add, push),
    b(add, pull),
    a(drop(0), push),
  ],
  "it has one too after a pull that removed the rival's": [
    a(add, push),
    b(add, pull),
    a(drop(0), push),
    b(pull),
  ],
  "and after a pull that never compared it": [
    a(add, add, drop(0), push),
    b(add, pull),
    a(drop(0), push),
    b(pull),
  ],
  "two deletions that empty an item leave no latest": [
    a(add, add, push),
    b(pull, drop(0)),
    a(drop(1), push),
  ],
  "a version of a deleted item loses after a push that was cut off": [
    a(add, push),
    b(pull, { do: "delete", path: item }, push),
    a(add, { do: "prepare" }),
  ],
  "and after a pull": [
    a(add, push),
    b(pull, { do: "delete", path: item }, push),
    a(add, pull),
  ],
  "deleting a disputed version leaves the other's latest": [
    a(add, push),
    b(add, pull, drop(0)),
  ],
  "an unheard commit is known after its record is collected": [
    a(write, ...unheard, collect, remove),
  ],
  "an unheard commit is no rival to its own machine": [
    a(write, ...unheard),
    b(add, push, collect),
    a(write),
  ],
  "an unheard commit does not bring back what was deleted since": [
    a(write, ...unheard),
    b(pull, remove, push, collect, collect),
  ],
  "an append is pushed after newer versions have arrived": [
    a(add, add, push),
    b(pull, append),
    a(add, add, push),
    b(pull),
  ],
  "so is one to a version that a deletion had made the newest": [
    a(...adds(4), push),
    b(pull, push, drop(3), append),
    a(add, push),
    b(pull),
  ],
  "and one that a version written again has covered": [
    a(...adds(6), push, drop(5), drop(4), append, add, add),
  ],
  "an item written anew is pushed whole after a pull into it": [
    a(...adds(9), drop(0), push),
    b(pull, push, { do: "delete", path: item }, ...adds(5)),
    a(add, push),
    b(pull),
  ],
  "a prepared push that takes newer versions hides no append": [
    a(...adds(5), push),
    b(pull, append),
    a(add, add, push),
    b({ do: "prepare" }),
  ],
  "a removal under its item's mark may be marked itself afterwards": [
    a(add, add, push, { ...drop(0), wide: true, again: true }),
  ],
  "a loser whose winner was deleted and collected may write again": [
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
  "a mark on a version that a pull has brought back is no echo": [
    a(add, add, { ...drop(1), again: true }, push),
    b(pull, add, add, push),
    a(pull, { do: "delete", path: item, again: true }),
  ],
  "a `latest` that goes from 10 to 1 was not cut short": [
    a(...adds(10), push, { do: "remove by hand", path: item }, add),
  ],
  "a bulk mark after a version's removal does not undo it": [
    a(add, push, drop(0), { ...write, bulk: true }),
  ],
  "deleting an item's only new version spares those removed by hand": [
    a(add, add, push, { do: "remove by hand", path: item }, {
      ...add,
      again: true,
    }, drop(0)),
  ],
  "a directory that was a file in between has lost its old files": [
    a({ ...write, path: `${path}/y/z` }, push),
    b(pull, write, { ...write, path: `${path}/x` }, push),
  ],
  "a conflict's winner may be collected before the loser fetches it": [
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
  "a prepared push keeps no loser that a later push has kept": [
    a(write, push),
    b(write, { do: "prepare" }, push, { do: "commit" }),
  ],
  "nor one that lost to a directory": [
    a({ ...write, path: `${path}/x` }, push),
    b(write, { do: "prepare" }, push, { do: "commit" }),
  ],
  "nor one that lost to a deletion": [
    a(write, push),
    b(pull, write),
    a(remove, push),
    b({ do: "prepare" }, push, { do: "commit" }),
  ],
  "a loser that has become a directory since is left alone": [
    a(write, push),
    b(pull, write),
    a(remove, push),
    b({ do: "prepare" }, { ...write, path: `${path}/x` }, { do: "commit" }),
  ],
  "so is one whose directory has become a file": [
    a({ ...write, path: `${path}/x` }, push),
    b(pull, { ...write, path: `${path}/x` }),
    a(remove, push),
    b({ do: "prepare" }, write, { do: "commit" }),
  ],
};

for (const [name, turns] of Object.entries(HISTORIES)) {
  teamTest(name, (team) => createPlayer(team).play({ steps: turns.flat() }));
}
