/**
 * The marks of one cache. A mark comes before its write, so a push may look
 * too early: a mark is retired only once its write must be over.
 */
import { isRaw, isVersionDirectory, type ModelPlace } from "../layout.ts";
import { isWithin, parentOf } from "../paths.ts";
import { stampOf, statIfPresent } from "./disk.ts";
import { BULK, type ForeignSidecar, Sidecar } from "./sidecar.ts";

/** With no better evidence, a write is over this long after a push looked. */
const SETTLE_MS = 60_000;

/** A lock under which a mark was made. */
export interface Owner {
  readonly model?: ModelPlace;
  readonly released: boolean;
}

interface OwnMark {
  owners: Owner[];
  /** The path's stamp when it was last looked at. */
  stamp: string;
  /** Marks of this path that no change of its stamp has answered yet. */
  unanswered: number;
  changedSinceMark: boolean;
  firstSeenAt?: number;
  /** The write was over before the mark was made. */
  over?: boolean;
}

/** The marks of all processes at one moment. */
export interface Marks {
  paths: Set<string>;
  bulk: boolean;
  /** Some marks were lost, so only a full walk finds every change. */
  damaged: boolean;
}

/** What a successful push has dealt with. */
export interface Pushed {
  /** The directory that the push covered. */
  scope: string;
  /** Whether a mark outside `scope` can never matter to any push. */
  isStray(path: string): boolean;
  /** Whether a walk found a change that no single mark explains. */
  foundBulkChange: boolean;
}

/** Marks that a push is about to act on. */
export interface MarksInPush extends Marks {
  retire(pushed: Pushed): void;
}

const dirtySets = new Map<string, DirtySet>();

/** The set that all sync services of this process share for a cache. */
export function dirtySetOf(root: string): DirtySet {
  let set = dirtySets.get(root);
  if (!set) dirtySets.set(root, set = new DirtySet(root));
  return set;
}

/** This process's marks in memory and on disk, and a view of the others'. */
export class DirtySet {
  readonly #own = new Map<string, OwnMark>();
  readonly #sidecar: Sidecar;

  constructor(private readonly root: string) {
    this.#sidecar = new Sidecar(root);
  }

  /** On disk when this returns. `held` are the locks that the process holds. */
  add(path: string, held: readonly Owner[]): void {
    const earlier = this.#own.get(path);
    if (earlier) this.#observe(path, earlier);
    const owners = held.filter(({ model }) =>
      path === BULK || model?.owns(path)
    );
    this.#set(path, {
      owners,
      stamp: earlier?.stamp ?? stampOf(this.#stat(path)),
      unanswered: (earlier?.unanswered ?? 0) + 1,
      changedSinceMark: false,
    });
  }

  /** Marks a path whose change has already happened. */
  addAfterwards(path: string): void {
    if (!this.#own.has(path)) this.#set(path, overMark());
  }

  /** The marks, for a reader that retires none. */
  read(): Marks {
    return merged(this.#own.keys(), this.#sidecar.others());
  }

  /** The marks for a push that ends the work on `models`, if it names any. */
  beginPush(models?: readonly ModelPlace[]): MarksInPush {
    const others = this.#sidecar.others();
    const isThisPush = ({ model }: Owner): boolean =>
      models?.some(({ data }) => data === model?.data) ?? false;
    const isAtWork = (owner: Owner): boolean =>
      !owner.released && !isThisPush(owner);

    // A parallel step's half-written files wait for that step's own push.
    const own = [...this.#own].filter(([path, { owners }]) =>
      !(models && path !== BULK && owners.some(isAtWork))
    );
    const over = new Set<OwnMark>();
    for (const [path, mark] of own) {
      if (mark.owners.some(isAtWork)) continue;
      if (this.#isOver(path, mark, models ?? [])) over.add(mark);
    }
    const bulk = this.#own.get(BULK);

    return {
      ...merged(own.map(([path]) => path), others),
      retire: (pushed) => {
        if (pushed.foundBulkChange && bulk?.owners.length === 0) over.add(bulk);
        this.#retire(own, over, others, pushed);
      },
    };
  }

  #isOver(path: string, mark: OwnMark, models: readonly ModelPlace[]): boolean {
    if (mark.over) return true;
    const { owners } = mark;
    if (owners.length && owners.every(({ released }) => released)) return true;
    mark.firstSeenAt ??= performance.now();
    if (performance.now() - mark.firstSeenAt >= SETTLE_MS) return true;
    if (path === BULK) return owners.length > 0;

    const answered = mark.unanswered === 0;
    const { changed, isDirectory } = this.#observe(path, mark);
    // A run pushes after its last write.
    if (models.some((model) => model.owns(path))) return mark.changedSinceMark;
    // Each mark has had its write, and the file has stood still since.
    return answered && !changed && !isDirectory && !isRaw(path);
  }

  #retire(
    seen: [string, OwnMark][],
    over: ReadonlySet<OwnMark>,
    others: readonly ForeignSidecar[],
    { scope, isStray }: Pushed,
  ): void {
    const isDone = (path: string, isOver: boolean): boolean =>
      path === BULK || isWithin(path, scope) ? isOver : isStray(path);

    const before = this.#own.size;
    for (const [path, mark] of seen) {
      // A mark that was made again since is a new object.
      if (this.#own.get(path) === mark && isDone(path, over.has(mark))) {
        this.#own.delete(path);
      }
    }
    if (this.#own.size < before) this.#sidecar.replace(this.#own.keys());
    for (const sidecar of others.filter(({ ended }) => ended)) {
      for (const path of sidecar.marks) {
        if (!isDone(path, true)) this.addAfterwards(path);
      }
      sidecar.remove();
    }
  }

  #set(path: string, mark: OwnMark): void {
    const isNew = !this.#own.has(path);
    this.#own.set(path, mark);
    if (!this.#sidecar.isIntact()) this.#sidecar.replace(this.#own.keys());
    else if (isNew) this.#sidecar.append(path);
  }

  #observe(
    path: string,
    mark: OwnMark,
  ): { changed: boolean; isDirectory: boolean } {
    const info = this.#stat(path);
    const stamp = stampOf(info);
    const changed = stamp !== mark.stamp;
    if (changed) {
      mark.stamp = stamp;
      mark.unanswered = Math.max(0, mark.unanswered - 1);
      mark.changedSinceMark = true;
    }
    return { changed, isDirectory: info?.isDirectory ?? false };
  }

  #stat(path: string): Deno.FileInfo | undefined {
    return statIfPresent(`${this.root}/${path}`);
  }
}

function overMark(): OwnMark {
  return {
    owners: [],
    stamp: "",
    unanswered: 0,
    changedSinceMark: true,
    over: true,
  };
}

function merged(own: Iterable<string>, others: ForeignSidecar[]): Marks {
  const paths = new Set([...own, ...others.flatMap(({ marks }) => marks)]);
  const bulk = paths.delete(BULK);
  // Deleting or finishing a version rewrites `latest` without a mark.
  for (const path of paths) {
    if (isVersionDirectory(path)) paths.add(`${parentOf(path)}/latest`);
  }
  return { paths, bulk, damaged: others.some(({ damaged }) => damaged) };
}
