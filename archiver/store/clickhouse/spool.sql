-- Format 1 of an archiver's spool. See docs/clickhouse.md.

-- What ClickHouse has not yet confirmed: a Native block for a shard, or JSON notes if the lane is -1.
CREATE TABLE parcel (id INTEGER PRIMARY KEY AUTOINCREMENT, lane INTEGER NOT NULL, data BLOB NOT NULL);
CREATE INDEX parcel_by_lane ON parcel (lane, id);

-- The rest lets the archiver start while ClickHouse is away.
CREATE TABLE state (archive INTEGER NOT NULL, shards INTEGER NOT NULL, spool INTEGER NOT NULL, alive INTEGER NOT NULL);
INSERT INTO state VALUES (0, 0, abs(random() / 2), 0);

CREATE TABLE catalog (revision INTEGER NOT NULL, pv INTEGER NOT NULL, topic TEXT NOT NULL, content TEXT NOT NULL);

CREATE TABLE open_outage (
    pv INTEGER NOT NULL, start INTEGER NOT NULL, reason TEXT NOT NULL, PRIMARY KEY (pv, start)
) WITHOUT ROWID;

CREATE TABLE dropped (
    pv INTEGER NOT NULL, reason TEXT NOT NULL, samples INTEGER NOT NULL, PRIMARY KEY (pv, reason)
) WITHOUT ROWID;
