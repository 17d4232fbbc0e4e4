// Plays a history on real caches and a real store, and has the ledger check
// every state.
import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { markSetOf } from "../../extensions/datastores/mongodb/cache/marks.ts";
import { parseConfig } from "../../extensions/datastores/mongodb/config/schema.ts";
import { isDead } from "../../extensions/datastores/mongodb/lock/waiting.ts";
import {
  collectStep,
  startEpoch,
} from "../../extensions/datastores/mongodb/store/upkeep/collect.ts";
import { readHead } from "../../extensions/datastores/mongodb/store/head.ts";
import { storeOpener } from "../../extensions/datastores/mongodb/store/store.ts";
import type { Relay } from "../support/relay.ts";
import type { Machine, Team } from "../support/team.ts";
import { Contents, type Tree } from "./contents.ts";
import { applyEdit } from "./edits.ts";
import { arm } from "./faults.ts";
import { Ledger, type Unpushed } from "./ledger.ts";
import { Observer } from "./observer.ts";
import {
  copyCache,
  moveCache,
  renewDirectories,
  UNSYNCABLE,
  visitOtherStore,
} from "./outsiders.ts";
import {
  type Action,
  type Call,
  type Edit,
  ITEMS,
  MACHINES,
  type Outsider,
} from "./steps.ts";

const CALLS = /^(pull|push|prepare|commit|hydrate|fetch|collect)$/;
const OUTSIDERS =
  /^(remove by hand|copy cache|renew directories|spoil|visit other store)$/;

/** How often each kind of event actually happened. */
export type Tally = Record<string, number>;

interface Seat {
  machine: Machine;
  relay: Relay;
  prepared?: { manifest: unknown; unpushed: Unpushed };
  /**
   * The locks that the machine's process holds: a model's id, or "" for the
   * global lock.
   */
  locks?: string[];
  /**
   * The process has marked a path outside that model's lock, so swamp may still
   * be working on the path.
   */
  isAtWork?: boolean;
  /** The machine's last full pull was metadata-only. */
  isLazy?: boolean;
  /** The machine has been warned about the file that cannot sync. */
  wasTold?: boolean;
}

export class World {
  readonly #contents = new Contents();
  readonly #ledger = new Ledger();
  readonly #observer: Observer;
  readonly #seats: Seat[];
  readonly #prefix: string;

  constructor(
    private readonly team: Team,
    relays: Relay[],
    private readonly tally: Tally,
    private readonly namespace?: string,
  ) {
    this.#prefix = namespace ? `${namespace}/` : "";
    this.#seats = relays.map((relay) => ({
      relay,
      machine: this.#boot(relay),
    }));
    const store = storeOpener(parseConfig(team.config), team.dir)();
    this.#observer = new Observer(store, this.#contents, this.#prefix);
  }

  /** Performs the action. Returns false if an injected crash interrupted it. */
  async act(who: number, action: Action): Promise<boolean> {
    if (CALLS.test(action.do)) return await this.#call(who, action as Call);
    if (action.do === "lock") {
      const seat = this.#seats[who];
      const model = action.model ? modelOf(action.model) : undefined;
      const outer = seat.locks ?? [];
      seat.locks = [...outer, action.model ?? ""];
      return await seat.machine.lock(model).withLock(async () => {
        for (const inner of action.actions) {
          if (!await this.act(who, inner)) return false;
        }
        return true;
      }).finally(() => seat.locks = outer);
    }
    if (action.do === "end process") this.#endProcess(who);
    else if (OUTSIDERS.test(action.do)) {
      await this.#intrude(who, action as Outsider);
    } else await this.#edit(who, action as Edit);
    return true;
  }

  /**
   * Syncs every machine, then checks that all caches equal the store and that
   * no garbage is left in the store.
   */
  async settle(): Promise<void> {
    for (const call of ["push", "pull"] as const) {
      for (const who of this.#seats.keys()) await this.act(who, { do: call });
    }
    await this.act(0, { do: "collect" });
    await this.act(0, { do: "collect" });
    const { store } = this.#ledger;
    await this.#observer.checkHoldsOnly(store);
    const newcomer = this.#boot(this.#seats[0].relay);
    await newcomer.pull();
    for (const machine of [...this.#seats.map((it) => it.machine), newcomer]) {
      assert.equal(await machine.push(), 0, "a settled cache had changes");
      assert.deepEqual(this.#diskOf(machine), store.files, "no convergence");
    }
    this.#count("conflicts", store.conflicts.size);
  }

  async #edit(who: number, edit: Edit): Promise<void> {
    const seat = this.#seats[who];
    const { machine, locks = [] } = seat;
    const isLocked = !edit.bulk && "item" in edit &&
      locks.some((model) => edit.item.startsWith(`data/t/${model}/`));
    seat.isAtWork ||= !isLocked;
    const deleted = await applyEdit({
      machine,
      prefix: this.#prefix,
      contents: this.#contents,
      wasWritten: (path, text) =>
        this.#ledger.wasWritten(path, this.#contents.labelOf(path, text)),
      between: async () => {
        if (edit.between) await this.act(who, { do: edit.between });
        if (edit.between) this.#count("between");
      },
    }, edit);
    this.#ledger.edit(who, this.#diskOf(machine), deleted);
    this.#count("edits");
  }

  async #intrude(who: number, action: Outsider): Promise<void> {
    const seat = this.#seats[who];
    if (action.do === "remove by hand") return this.#removeByHand(who, action);
    if (action.do === "copy cache") this.#endProcess(who, copyCache);
    if (action.do === "renew directories") renewDirectories(seat.machine);
    if (action.do === "spoil") {
      seat.machine.write(this.#prefix + UNSYNCABLE, "");
    }
    if (action.do === "visit other store") {
      await this.act(who, { do: "pull" });
      await visitOtherStore(seat.machine);
    }
    this.#count(action.do);
  }

  /**
   * Removes only files that are already pushed. First ends the process if it
   * may still be working on them.
   */
  #removeByHand(who: number, { path, nth, file }): void {
    const seat = this.#seats[who];
    const at = (path: string) => seat.machine.at(this.#prefix + path);
    if (!existsSync(at(path))) return;
    if (nth !== undefined) {
      const versions = readdirSync(at(path)).filter(Number);
      path += `/${versions.sort((a, b) => +a - +b).at(nth % versions.length)}`;
    }
    if (file) path += `/${file}`;
    if (!existsSync(at(path)) || this.#ledger.hasUnpushed(who, path)) return;
    if (seat.isAtWork) this.#endProcess(who);
    seat.machine.remove(this.#prefix + path);
    this.#ledger.removeByHand(who, this.#diskOf(seat.machine));
    this.#count("remove by hand");
  }

  async #call(who: number, call: Call): Promise<boolean> {
    const seat = this.#seats[who];
    const { fault } = call;
    const ledger = this.#ledger;
    const { prepared } = seat;
    if (call.do === "commit" && !prepared) return true;
    const unpushed = ledger.begin(who);
    const isHeld = await this.#heldByOthers(who, call);
    const look = async () =>
      ledger.seeStore(who, await this.#observer.state(), isHeld);

    const crash = new AbortController();
    const disarm = fault && arm(seat.relay, fault, async () => {
      try {
        await look();
        const warnings = this.team.warnings.splice(0);
        for (const action of fault.meanwhile ?? []) {
          await this.act((who + 1) % MACHINES, action);
        }
        this.team.warnings.push(...warnings);
      } finally {
        if (fault.end === "abort" || fault.end === "kill") crash.abort();
      }
    });
    const outcome =
      await (fault?.end === "kill"
        ? this.#sendFromProcess(who, call, crash.signal)
        : this.#send(seat, call, unpushed, crash.signal))
        .then(() => undefined, (error) => ({ error }));
    const struck = await disarm?.();
    const crashed = crash.signal.aborted &&
      outcome?.error.name === "AbortError";
    // If a change under config/ loses a conflict, the push commits everything
    // else and then fails.
    const lostConfig = /Your change to "(.*config\/.*?)" was not published/
      .exec(outcome?.error.message)?.[1];
    if (outcome && !crashed && !lostConfig) throw outcome.error;
    this.#count(call.do);
    if (struck) this.#count(fault!.end ?? "intrusion");

    await look();
    ledger.seeDisk(who, this.#diskOf(seat.machine));
    if (lostConfig) {
      ledger.checkContested(who, lostConfig.slice(this.#prefix.length));
    }
    for (const warning of this.team.warnings.splice(0)) {
      if (warning.includes(JSON.stringify(this.#prefix + UNSYNCABLE))) {
        assert(!seat.wasTold, `named twice: ${warning}`);
        seat.wasTold = true;
        continue;
      }
      if (warning.includes("holds the lock")) {
        assert(ITEMS.some(isHeld), warning);
        this.#count("waited");
        continue;
      }
      const path = /Conflict on "(.*?)"/.exec(warning)?.[1];
      assert(path, warning);
      ledger.checkContested(who, path.slice(this.#prefix.length));
    }
    if (call.do === "collect") await this.#observer.checkReadable();
    if (crashed) return false;
    if (call.do === "pull" && !call.model && !call.subdir) {
      seat.isLazy = call.metadataOnly;
    }
    if (call.do === "push") ledger.acknowledge(who, unpushed, isHeld);
    else if (call.do === "commit") {
      ledger.acknowledge(who, prepared!.unpushed, isHeld);
    } else if (call.do === "pull" && !(struck && fault!.meanwhile)) {
      this.#checkPulled(who, call);
    }
    return true;
  }

  /**
   * Returns a test for whether a path belongs to a model that some other
   * command has locked.
   */
  async #heldByOthers(who: number, { do: kind, model }: Call) {
    const own = kind === "commit" ? this.#seats[who].locks : [model];
    const locks = await this.team.db.collection("swamp_locks")
      .find({ holder: { $ne: null } }).toArray();
    const held = locks.filter(({ holder }) => !isDead(holder))
      .flatMap(({ _id }) => /data\/t\/(\w+)\//.exec(_id)?.[1] ?? [])
      .filter((id) => !own?.includes(id));
    return (path: string) =>
      held.some((id) => path.startsWith(`data/t/${id}/`));
  }

  async #send(seat: Seat, call: Call, unpushed: Unpushed, signal: AbortSignal) {
    const { machine, prepared } = seat;
    const { service } = machine;
    const options = {
      signal,
      namespace: this.namespace,
      context: call.model ? { models: [modelOf(call.model)] } : undefined,
      subdirs: call.subdir ? [call.subdir] : undefined,
      metadataOnly: call.metadataOnly,
    };
    switch (call.do) {
      case "push":
        return await service.pushChanged(options);
      case "pull":
        return await service.pullChanged(options);
      case "prepare":
        seat.prepared = undefined;
        seat.prepared = {
          manifest: await service.preparePush(options),
          unpushed,
        };
        return;
      case "commit":
        seat.prepared = undefined;
        return await service.commitPush(prepared!.manifest, options);
      case "hydrate": {
        const item = this.#prefix + call.item;
        const listed = existsSync(machine.at(item))
          ? readdirSync(machine.at(item))
          : [];
        const raw = `${item}/${listed.filter(Number).sort().at(-1) ?? 1}/raw`;
        const there = await service.hydrateFile(raw, options);
        return assert.equal(there, existsSync(machine.at(raw)), "hydrate lied");
      }
      case "fetch":
        return await service.fetchContent(this.#prefix + call.path, options);
      case "collect": {
        const config = parseConfig(machine.config);
        const store = storeOpener(config, machine.repoDir)(signal);
        const head = await readHead(store);
        if (head) await startEpoch(store, head, head.epoch + 1);
        return await collectStep(store);
      }
    }
  }

  async #sendFromProcess(who: number, call: Call, kill: AbortSignal) {
    this.#endProcess(who);
    const { config, repoDir, cachePath } = this.#seats[who].machine;
    const { namespace } = this;
    const child = new Deno.Command(Deno.execPath(), {
      args: [
        "run",
        "-A",
        `${import.meta.dirname}/doomed_process.ts`,
        JSON.stringify({
          call: call.do,
          config,
          repoDir,
          cachePath,
          namespace,
        }),
      ],
      stderr: "piped",
    }).spawn();
    kill.onabort = () => child.kill("SIGKILL");
    const { success, stderr } = await child.output();
    kill.throwIfAborted();
    assert(success, new TextDecoder().decode(stderr));
  }

  #checkPulled(who: number, { subdir, model, metadataOnly }: Call): void {
    const isTheModels = (path: string) => path.startsWith(`data/t/${model}/`);
    const mayLack = metadataOnly || (subdir && this.#seats[who].isLazy);
    // Only a pull of everything may cost as much as there are versions. So a
    // run's pull looks into the newest versions alone, and a poll into none.
    const isUnexamined = (raw: string) =>
      this.#ledger.lacksOnlyRaw(who, raw) &&
      (!!subdir || (!!model && !this.#ledger.isInNewestVersion(raw)));
    this.#ledger.checkPulled(
      who,
      (path) => model ? isTheModels(path) : path.startsWith(subdir ?? ""),
      (path) => path.endsWith("/raw") && (!!mayLack || isUnexamined(path)),
    );
    if (model && this.#seats[who].locks?.includes(model)) {
      this.#ledger.checkHasStoresVersions(who, isTheModels);
    }
  }

  /**
   * Imitates the end of a swamp command, which calls `Deno.exit`, and the start
   * of a new process.
   */
  #endProcess(who: number, relocate = moveCache): void {
    markSetOf(this.#seats[who].machine.cachePath).end();
    const seat = this.#seats[who];
    const next = this.#boot(seat.relay);
    relocate(seat.machine, next);
    Object.assign(seat, {
      machine: next,
      prepared: undefined,
      isAtWork: false,
    });
  }

  #boot({ uri }: Relay): Machine {
    const { namespace } = this;
    return this.team.machine({ uri, namespace, historyDays: 0 });
  }

  #diskOf(machine: Machine): Tree {
    return new Map(
      Object.entries(machine.files()).filter(([path]) =>
        !path.endsWith(UNSYNCABLE)
      ).map(([path, text]) => [
        path.slice(this.#prefix.length),
        this.#contents.labelOf(path, text),
      ]),
    );
  }

  #count(what: string, amount = 1): void {
    this.tally[what] = (this.tally[what] ?? 0) + amount;
  }
}

function modelOf(modelId: string) {
  return { modelType: "t", modelId, name: modelId };
}
