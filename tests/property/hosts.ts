// Turns a drawn history into the calls that each kind of swamp makes for it.
import type { Action, Edit, Step } from "./steps.ts";

/** `random` is any order that swamp's written contract allows. */
export const HOSTS = ["August", "October", "random"] as const;
export type Host = typeof HOSTS[number];

/** The choices that a drawn step leaves to its host. */
export interface Liberties {
  again: boolean;
  wide: boolean;
  between?: "push" | "pull";
  /** A method that only reads runs before it takes the model's lock. */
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

  // Only a command's first edit is interrupted, as by one parallel step.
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
