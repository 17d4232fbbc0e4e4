/** The driver's client, which also remembers what it has seen of the servers. */
import {
  type ClientSession,
  type ClientSessionOptions,
  type ClusterTime,
  MongoClient,
  type MongoClientOptions,
  type ServerDescription,
  type Timestamp,
  type TopologyDescription,
} from "npm:mongodb@7.10.1";

/**
 * Maps the driver's server types to a kind of deployment. A load balancer is
 * only ever in front of a sharded cluster.
 */
const KINDS: Record<string, Client["kind"]> = {
  Standalone: "standalone",
  RSPrimary: "replica set",
  RSSecondary: "replica set",
  Mongos: "sharded cluster",
  LoadBalancer: "sharded cluster",
};

/**
 * A causally consistent client: each request sees the effects of the client's
 * earlier requests.
 */
export class Client extends MongoClient {
  /** Known once the client has connected. */
  kind?: "standalone" | "replica set" | "sharded cluster";
  /** The driver's latest description of the servers. */
  description?: TopologyDescription;
  /** How long a server last took to answer the driver's monitor. */
  roundTripMs = 0;
  /** The newest operation time and cluster time that a server has reported. */
  #seen: { time?: Timestamp; cluster?: ClusterTime } = {};

  constructor(address: string, options: MongoClientOptions) {
    super(address, options);
    this.on("topologyDescriptionChanged", ({ newDescription }) => {
      this.description = newDescription;
      for (const { type } of this.servers) this.kind = KINDS[type] ?? this.kind;
    });
    this.on("serverHeartbeatSucceeded", ({ awaited, duration }) => {
      if (!awaited) this.roundTripMs = duration;
    });
  }

  get servers(): ServerDescription[] {
    return [...this.description?.servers.values() ?? []];
  }

  /**
   * After a failover, MongoDB guarantees that a client reads its own writes
   * only within a causally consistent session. The driver calls this method for
   * each request, so each new session is advanced to the times that earlier
   * ones saw.
   */
  override startSession(options?: ClientSessionOptions): ClientSession {
    const session = super.startSession({ causalConsistency: true, ...options });
    if (!session.supports.causalConsistency) return session;
    const seen = this.#seen;
    if (seen.time) session.advanceOperationTime(seen.time);
    // A router refuses to wait for an operation time beyond the cluster time
    // that it knows, so send that too.
    if (seen.cluster) session.advanceClusterTime(seen.cluster);
    return session.once("ended", ({ operationTime: time, clusterTime }) => {
      if (time && !seen.time?.greaterThan(time)) seen.time = time;
      if (
        clusterTime?.signature &&
        !seen.cluster?.clusterTime.greaterThan(clusterTime.clusterTime)
      ) seen.cluster = clusterTime;
    });
  }

  /**
   * Forgets the times seen so far. Later requests then do not wait for earlier
   * ones, including those still under way.
   */
  forgetTime(): void {
    this.#seen = {};
  }
}
