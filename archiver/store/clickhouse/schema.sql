-- Format 1 of the archive in ClickHouse. Times are POSIX nanoseconds. See docs/clickhouse.md.
-- Every write may be repeated: a row that comes twice has the same key, and readers take it once.
-- The words in braces are for servers from release 21 on, and are left out for older ones.

-- On each shard, for its own PVs.

CREATE TABLE IF NOT EXISTS samples (
    pv UInt32 {plain},
    time Int64 {rising},
    generation UInt64 {plain},
    kind UInt8 {plain},
    value Float64 {plain},
    severity UInt16 {plain},
    status UInt16 {plain},
    data String {plain},
    fields String {plain}
) ENGINE = ReplacingMergeTree PARTITION BY intDiv(time, 2592000000000000) ORDER BY (pv, time, generation) {synced};

CREATE TABLE IF NOT EXISTS cuts (pv UInt32, generation UInt64, start_ns Int64, end_ns Int64, done UInt8)
ENGINE = ReplacingMergeTree(done) ORDER BY (pv, generation) {synced};

CREATE TABLE IF NOT EXISTS reductions (pv UInt32, operator String, until_ns Int64, version UInt64)
ENGINE = ReplacingMergeTree(version) ORDER BY pv {synced};

-- Used on the first shard only.

CREATE TABLE IF NOT EXISTS catalog (revision UInt64, place UInt32, pv UInt32, topic String, content String)
ENGINE = MergeTree ORDER BY (revision, place) {synced};

CREATE TABLE IF NOT EXISTS outages (
    pv UInt32, start_ns Int64, part UInt16, parts UInt16, end_ns Int64, reason String, version UInt64
) ENGINE = ReplacingMergeTree(version) ORDER BY (pv, start_ns) {synced};

CREATE TABLE IF NOT EXISTS dropped (pv UInt32, reason String, spool UInt64, total UInt64)
ENGINE = ReplacingMergeTree(total) ORDER BY (pv, reason, spool) {synced};

CREATE TABLE IF NOT EXISTS heartbeats (part UInt16, parts UInt16, time Int64)
ENGINE = ReplacingMergeTree(time) ORDER BY (parts, part);

CREATE TABLE IF NOT EXISTS shots (
    event Int64 {rising},
    time Int64 {rising},
    layout UInt64 {plain},
    destination Int32 {plain},
    peak_charge Float32 {plain},
    signals Array(Float32) {plain}
) ENGINE = ReplacingMergeTree PARTITION BY intDiv(time, 86400000000000) ORDER BY event
SETTINGS index_granularity = 1024 {also_synced};

CREATE TABLE IF NOT EXISTS shot_layouts (layout UInt64, json String, event Int64)
ENGINE = ReplacingMergeTree(event) ORDER BY layout {synced};

CREATE TABLE IF NOT EXISTS shot_gaps (
    first_event Int64, last_event Int64, start_ns Int64, end_ns Int64, reason String
) ENGINE = ReplacingMergeTree ORDER BY first_event {synced};

-- On each shard. Its one row is written last.

CREATE TABLE IF NOT EXISTS archive (version UInt32, identity UInt64, shard UInt16, shards UInt16)
ENGINE = MergeTree ORDER BY version {synced}
