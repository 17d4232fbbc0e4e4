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

/** A load balancer always stands before routers. */
const KINDS: Record<string, Client["kind"]> = {
  Standalone: "standalone",
  RSPrimary: "replica set",
  RSSecondary: "replica set",
  Mongos: "sharded cluster",
  LoadBalancer: "sharded cluster",
};

/** Every request of one client sees the effects of its earlier ones. */
export class Client extends MongoClient {
  /** Known once the client has connected. */
  kind?: "standalone" | "replica set" | "sharded cluster";
  /** The driver's newest picture of the servers. */
  description?: TopologyDescription;
  /** How long a server last took to answer the driver's monitor. */
  roundTripMs = 0;
  /** The newest times that a server has reported: a request's, and the cluster's. */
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
   * Across a failover, MongoDB promises a client its own writes only in a
   * causally consistent session. The driver starts a session here for each
   * request, so each is made to follow those before it.
   */
  override startSession(options?: ClientSessionOptions): ClientSession {
    const session = super.startSession({ causalConsistency: true, ...options });
    if (!session.supports.causalConsistency) return session;
    const seen = this.#seen;
    if (seen.time) session.advanceOperationTime(seen.time);
    // A router refuses to wait for a time that it has not heard of.
    if (seen.cluster) session.advanceClusterTime(seen.cluster);
    return session.once("ended", ({ operationTime: time, clusterTime }) => {
      if (time && !seen.time?.greaterThan(time)) seen.time = time;
      if (
        clusterTime?.signature &&
        !seen.cluster?.clusterTime.greaterThan(clusterTime.clusterTime)
      ) seen.cluster = clusterTime;
    });
  }

  /** Later requests no longer follow earlier ones, nor those under way. */
  forgetTime(): void {
    this.#seen = {};
  }
}
