/**
 * An expression such as `data.latest(...)` reads the cache as it is, and cannot
 * fetch. So a run in a lazy cache first gets every item's newest JSON content.
 */
import { quote } from "../errors.ts";
import { filesOfVersion } from "../layout.ts";
import { MIB } from "../limits.ts";
import { warn } from "../notices.ts";
import { isWithin } from "../paths.ts";
import type { Session } from "./request.ts";

/** docs/namespaces.md states this size. */
const MOST_BYTES = MIB;
const JSON_TYPE = /^contentType:.*json/m;

/** Gives `fetch` the content to bring, of the items that changed since last time. */
export async function fetchNewestJson(
  session: Session,
  fetch: (paths: string[]) => Promise<void>,
): Promise<void> {
  const { disk, index, backlog, namespace } = session;
  const items = backlog.uncheckedItems().filter((it) =>
    isWithin(it, namespace)
  );
  if (items.length === 0) return;
  const lacking = items.flatMap((item) => {
    const version = index.get(`${item}/latest`)?.version;
    const [metadata, raw] = filesOfVersion(`${item}/${version}`);
    const known = index.get(raw);
    if (known?.state !== "absent") return [];
    const record = new TextDecoder().decode(disk.readIfPresent(metadata));
    return JSON_TYPE.test(record) ? known : [];
  });
  const large = lacking.filter(({ size }) => size > MOST_BYTES);
  await fetch(lacking.filter((it) => !large.includes(it)).map((it) => it.path));
  index.transaction(() => items.forEach((it) => backlog.endUncheckedItem(it)));
  for (const { path } of large) {
    warn(
      `This lazy cache does not fetch ${quote(path)} unasked, because it is ` +
        "over 1 MiB. An expression or a query on its attributes finds it " +
        "empty until `swamp data get` or `swamp datastore sync` has fetched it.",
    );
  }
}
