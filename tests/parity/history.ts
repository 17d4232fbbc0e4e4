// Generates a history of swamp commands from a seed. A history is a series of
// short episodes, each designed to provoke one kind of bug.
import { createHash } from "node:crypto";
import { IDS, MODELS, TYPE } from "./definitions.ts";
import { type Command, Script, type Step, TEAM } from "./script.ts";

/** Episodes are added until a history has this many commands. */
const COMMANDS = 12;

/**
 * An input that writes enough versions for one to be deleted, and more than
 * `data gc` keeps.
 */
const FILL = "write=state+state+state+notes+extra";

/**
 * The relative chance of each episode. No episode occurs twice in a history.
 */
const WEIGHTS = {
  plainRun: 2,
  overlap: 6,
  killedRun: 1,
  removalDuringRun: 3,
  workflows: 5,
  overlappedWorkflow: 2,
  approval: 2,
  autoCreated: 1,
  deleteData: 5,
  deleteModel: 3,
  deleteWorkflow: 2,
  upkeep: 4,
  removal: 3,
  ciJob: 3,
  agedRunGc: 1,
  migration: 7,
};

class Story extends Script {
  private draws = 0;
  private labels = 0;
  /**
   * For each model that has all of FILL's items, the machine that wrote them.
   */
  private filledBy = new Map<string, string>();
  /** Machines whose caches hold something to migrate. */
  private used = new Set<string>();
  private workflowRuns = 0;
  private lastRun = "";

  constructor(private seed: number) {
    super();
  }

  pick<T>(...choices: T[]): T {
    const hash = createHash("sha256").update(`${this.seed} ${this.draws++}`);
    return choices[hash.digest().readUInt32BE() % choices.length];
  }

  maybe = () => this.pick(true, false);
  anyone = (but?: string) => this.pick(...TEAM.filter((it) => it !== but));
  anyModel = (but?: string) => this.pick(...MODELS.filter((it) => it !== but));

  /** Runs a method or a workflow, and returns the run's label. */
  start(
    machine: string,
    line: string,
    inputs: string[],
    until?: Command["until"],
  ) {
    const label = `run${++this.labels}`;
    const flags = [`label=${label}`, ...inputs].map((it) => ` --input ${it}`);
    this.command(machine, line + flags.join(""), { label, until });
    this.used.add(machine);
    return label;
  }

  run(
    machine: string,
    call: string,
    inputs: string[] = [],
    until?: Command["until"],
  ) {
    [this.lastRun] = call.split(" ");
    return this.start(machine, `model method run ${call}`, inputs, until);
  }

  /**
   * Leaves the machine with unpushed files: swamp writes a workflow's final
   * record and reports after its last push.
   */
  runNightly(machine: string, then: string, until?: Command["until"]) {
    const line = "workflow run nightly";
    const label = this.start(machine, line, [`then=${then}`], until);
    this.unpushed.add(machine);
    this.workflowRuns++;
    return label;
  }

  /** Picks a model that has data. If none has, adds a run that writes some. */
  filledModel(): string {
    if (!this.filledBy.size) {
      const [machine, model] = [this.anyone(), this.anyModel()];
      this.run(machine, `${model} apply`, [FILL]);
      this.filledBy.set(model, machine);
    }
    return this.pick(...this.filledBy.keys());
  }

  plainRun(machine = this.anyone(), model = this.anyModel()) {
    const method = this.pick("apply", "deploy");
    const then = this.pick("succeed", "fail");
    this.run(machine, `${model} ${method}`, [
      "write=state+fresh",
      `then=${then}`,
    ]);
  }

  /** Other commands run while a method is paused between two of its writes. */
  overlap() {
    const [machine, model] = [this.anyone(), this.filledModel()];
    const other = this.anyone(machine);
    const [method, then] = this.pick(
      ["deploy", "wait+fail"],
      ["deploy", "wait+fail"],
      ["deploy", "wait"],
      ["apply", "wait+fail"],
      ["apply", "wait"],
    );
    const removes = !this.unpushed.has(machine) && this.maybe();
    const rival = this.pick(true, false, false);
    this.follow(other);
    const inputs = [`write=state+new${this.labels}`, `then=${then}`];
    const held = this.run(machine, `${model} ${method}`, inputs, "gate");
    const waiting = rival && this.run(other, `${model} apply`, [], "started");
    if (removes) this.removeByHand(machine, `${dataOf(model)}/notes`);
    if (this.maybe()) this.sync(machine);
    else this.plainRun(machine, this.anyModel(model));
    if (!rival && this.maybe()) this.sync(other, "--pull");
    this.end("finish", machine, held);
    if (waiting) this.end("finish", other, waiting);
  }

  killedRun() {
    const [machine, model] = [this.anyone(), this.filledModel()];
    const removes = !this.unpushed.has(machine);
    const held = this.run(machine, `${model} apply`, ["then=wait"], "gate");
    if (removes) this.removeByHand(machine, `${dataOf(model)}/notes`);
    this.end("kill", machine, held);
    this.sync(machine);
  }

  /**
   * Removes files by hand before a run's first write, when the removal could be
   * mistaken for `model delete`.
   */
  removalDuringRun() {
    const [machine, model] = [this.anyone(), this.filledModel()];
    if (this.unpushed.has(machine)) this.sync(machine);
    const held = this.run(machine, `${model} apply`, ["then=pause"], "gate");
    const item = this.pick("", "/state", "/notes");
    this.removeByHand(machine, dataOf(model) + item);
    const end = this.pick("finish", "kill");
    // Unless a sync restores the item first, swamp numbers its versions from 1
    // again, on any datastore.
    const mustReturnFirst = end === "finish" && item !== "/notes";
    if (mustReturnFirst || this.maybe()) this.sync(machine);
    this.end(end, machine, held);
    if (end === "kill") this.sync(machine);
  }

  /** Two people run one workflow in turn, and the later one may push first. */
  workflows() {
    const first = this.anyone();
    const second = this.anyone(first);
    this.runNightly(first, this.pick("succeed", "fail"));
    this.runNightly(second, this.pick("succeed", "fail"));
    if (this.maybe()) this.sync(second);
  }

  overlappedWorkflow() {
    const machine = this.anyone();
    const held = this.runNightly(
      machine,
      this.pick("wait", "wait+fail"),
      "gate",
    );
    this.plainRun(this.pick(machine, this.anyone(machine)), "dns");
    this.end("finish", machine, held);
  }

  /**
   * The approval commands neither pull nor push, so the teammates sync before
   * and after them.
   */
  approval() {
    const author = this.anyone();
    const reviewer = this.anyone(author);
    this.start(author, "workflow run release", []);
    this.workflowRuns++;
    this.sync(author);
    this.sync(reviewer);
    const verdict = this.pick("approve", "approve", "reject");
    this.command(reviewer, `workflow ${verdict} release review`);
    if (verdict === "approve") {
      this.command(reviewer, "workflow resume release");
    }
    this.unpushed.add(reviewer);
  }

  /**
   * swamp creates the model's definition automatically, and pushes nothing from
   * such a run.
   */
  autoCreated() {
    const machine = this.anyone();
    this.start(machine, `model ${TYPE} method run apply adhoc`, []);
    this.unpushed.add(machine);
  }

  deleteData(machine = this.anyone(), model = this.filledModel()) {
    this.pick(
      () =>
        this.command(machine, `data delete ${model} state --version 3 --force`),
      () =>
        this.command(machine, `data delete ${model} state --version 2 --force`),
      () =>
        this.command(machine, `data delete ${model} extra --version 1 --force`),
      () => this.command(machine, `data delete ${model} state --force`),
      () => this.command(machine, `data delete ${model} --all --force`),
      () =>
        this.command(machine, `data rename ${model} extra moved${this.labels}`),
      () => this.run(machine, `${model} apply`, ["drop=extra"]),
    )();
    this.reuse(machine, model);
  }

  deleteModel(machine = this.anyone(), model = this.filledModel()) {
    if (this.pick(true, true, false)) {
      const without = ["nightly", "release"];
      this.command(machine, `model delete ${model} --force`, { without });
    } else {
      this.settleOthers(machine);
      this.command(machine, "data prune --force", { without: [model] });
    }
    this.reuse(machine, model);
  }

  /** After a deletion, someone may write the same version numbers again. */
  private reuse(deleter: string, model: string) {
    this.filledBy.delete(model);
    if (this.behind.size || this.maybe()) return;
    const machine = this.anyone(deleter);
    this.run(machine, `${model} apply`, [FILL]);
    this.filledBy.set(model, machine);
  }

  deleteWorkflow() {
    this.runNightly(this.anyone(), "succeed");
    this.command(this.anyone(), "workflow delete nightly --force");
  }

  upkeep(machine = this.anyone()) {
    const line = this.pick(
      "data gc --force",
      "data gc --force",
      "data gc --force",
      "run gc --older-than 0m --force",
      "run gc --older-than 0m --force",
      "datastore compact",
      "model evaluate --all",
    );
    if (line.includes("gc")) this.settleOthers(machine);
    this.command(machine, line);
  }

  /**
   * A person removes files from a cache. The machine's next command must not
   * delete them from the store.
   */
  removal() {
    const model = this.filledModel();
    const machine = this.filledBy.get(model)!;
    const path = this.pick(
      ".",
      "data",
      "outputs",
      dataOf(model),
      `${dataOf(model)}/state`,
      `${dataOf(model)}/state/3`,
      `${dataOf(model)}/state/latest`,
      `${dataOf(model)}/notes/1/raw`,
    );
    this.removeByHand(machine, path);
    this.used.delete(machine);
    this.pick(
      () => this.plainRun(machine, model),
      () => this.plainRun(machine, this.anyModel(model)),
      () => this.deleteData(machine, model),
      () => this.upkeep(machine),
    )();
  }

  /**
   * One command on a CI runner, whose cache starts empty and is discarded
   * afterwards.
   */
  ciJob() {
    const model = this.filledModel();
    this.newMachine("ci", this.maybe());
    this.pick(
      () => this.plainRun("ci", model),
      () => this.runNightly("ci", "succeed"),
      () => this.deleteData("ci", model),
      () => this.deleteModel("ci", model),
      () => this.upkeep("ci"),
    )();
    if (this.unpushed.has("ci")) this.sync("ci");
  }

  /**
   * `run gc` selects by file time. The shortest age it accepts above 0 is a
   * minute, so the history waits that long.
   */
  agedRunGc() {
    this.settleOthers();
    this.newMachine("ci", this.maybe());
    this.steps.push({ kind: "a minute passes", machine: "ci" });
    this.command("ci", "run gc --older-than 1m --force");
  }

  migration() {
    const model = this.filledModel();
    if (this.maybe()) this.runNightly(this.anyone(), "succeed");
    const machine = this.anyone();
    if (!this.used.has(machine) || this.maybe()) this.sync(machine);
    this.switchNamespace(machine);
    const sequel = this.pick("back", "delete", "out", "early run", "none");
    if (sequel === "back") {
      // Without --confirm this is only a preview.
      if (this.maybe()) this.sync(machine, "--push");
      this.switchNamespace(machine);
    }
    if (sequel === "delete") this.deleteData(machine, model);
    this.sync(machine);
    const teammate = this.anyone(machine);
    if (sequel === "early run") {
      this.gitPull(teammate);
      this.plainRun(teammate, model);
      this.migrate(teammate, { cacheOnly: true });
    }
    if (sequel === "out") {
      this.plainRun(teammate, model);
      const leaver = this.pick(machine, teammate);
      this.switchNamespace(leaver);
      this.sync(leaver);
    }
  }

  /**
   * Ends the history: every machine syncs and runs read commands, and so does a
   * new one with an empty cache.
   */
  ending() {
    const read = (machine: string, line: string) =>
      this.steps.push({ kind: "read", machine, args: line.split(" ") });
    const [model = this.lastRun] = this.filledBy.keys();
    const last = [...this.unpushed].at(-1) ?? TEAM[0];
    this.settleOthers(last);
    for (const machine of new Set([last, ...TEAM, "ci"])) {
      if (machine === "ci") this.newMachine("ci", false);
      this.sync(machine);
      // A query shows no content that a lazy cache lacks; `data get` fetches it.
      if (this.lazy.has(machine)) read(machine, `data get ${model} state`);
      else read(machine, "data query version>0");
      if (this.workflowRuns) read(machine, "workflow history search");
    }
    read("ci", `model output get ${model}`);
  }
}

function dataOf(model: string): string {
  return `data/${TYPE}/${IDS[model]}`;
}

export function historyOf(seed: number): Step[] {
  const story = new Story(seed);
  story.newMachine("a", false);
  story.newMachine("b", true);
  story.newMachine("c", story.maybe());
  story.filledModel();
  let deck = Object.entries(WEIGHTS)
    .flatMap(([episode, weight]) => Array(weight).fill(episode));
  while (story.commands < COMMANDS) {
    const episode = story.pick(...deck);
    deck = deck.filter((it) => it !== episode);
    story[episode]();
  }
  story.ending();
  return story.steps;
}
