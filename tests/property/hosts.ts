// Adapts a generated history to the order of calls that each release of swamp
// makes.
import type { Action, Edit, Step } from "./steps.ts";

/**
 * `random` stands for any order of calls that swamp's documented contract
 * allows.
 */
export const HOSTS = ["August", "October", "random"] as const;
export type Host = typeof HOSTS[number];

/**
 * Random choices that a step carries, for hosts whose order of calls can vary.
 * See `Marking` in steps.ts.
 */
export interface Liberties {
  again: boolean;
  wide: boolean;
  between?: "push" | "pull";
  /**
   * Write the new versions before taking the model's lock, as a read-only
   * method does.
   */
  reads: boolean;
}

const EDITS = /^(write|delete|rename|add version|append|delete version)$/;

export function asHost(
  host: Host,
  steps: (Step & { free: Liberties })[],
): Step[] {
  return steps.flatMap(({ machine, action, free }) =>
    actionsOf(host, action, free).map((action) => ({ machine, action }))
  );
}

function actionsOf(host: Host, action: Action, free: Liberties): Action[] {
  if (host === "August") {
    return /^(mark only|fetch)$/.test(action.do) ? [] : [action];
  }
  if (EDITS.test(action.do)) return editOf(host, action as Edit, free);
  if (action.do !== "lock") return [action];

  // Interrupt only a command's first edit, as a single parallel step would.
  const actions = action.actions.flatMap((inner, at) =>
    actionsOf(host, inner, at === 1 ? free : { ...free, between: undefined })
  );
  const { model } = action;
  if (!model) return [{ ...action, actions }];
  const readBack: Action = { do: "fetch", path: `data/t/${model}/one/latest` };
  const written = actions.filter((it) => it.do === "add version");
  if (!free.reads || written.length === 0) {
    return [{ ...action, actions: [...actions, readBack] }];
  }
  const locked = actions.filter((it) => !written.includes(it));
  return [{ do: "pull", model }, ...written, { ...action, actions: locked }];
}

function editOf(host: Host, edit: Edit, free: Liberties): Action[] {
  if (host === "October") return [{ ...edit, again: true }];
  const { again, wide, between } = free;
  return [{ ...edit, again, wide, between }];
}
