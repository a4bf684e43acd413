-- Version 1 of the archive. Times are POSIX nanoseconds. See docs/archiver-store.md.

CREATE TABLE pv (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    settings TEXT NOT NULL,  -- JSON
    description TEXT NOT NULL DEFAULT '{}',  -- JSON
    revision INTEGER NOT NULL,  -- lets a running archiver notice what an import has changed
    reduced_by TEXT,
    reduced_until INTEGER
);
CREATE INDEX pv_by_revision ON pv (revision);

CREATE TABLE alias (name TEXT PRIMARY KEY, pv INTEGER NOT NULL) WITHOUT ROWID;

-- Samples that wait to be sealed.
CREATE TABLE journal (
    id INTEGER PRIMARY KEY,
    lane INTEGER NOT NULL,
    members INTEGER NOT NULL,  -- bit (id % 64) is set for each PV in the row
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    pv INTEGER,  -- NULL where the data is scalars of several PVs, and not one series
    data BLOB NOT NULL
);
CREATE INDEX journal_by_lane ON journal (lane, id, members, first, last);

-- Sealed samples. The chunks of a PV do not overlap. Their summaries lie together, apart from their data.
CREATE TABLE chunk (
    pv INTEGER NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    samples INTEGER NOT NULL,
    kind INTEGER NOT NULL,
    has_fields INTEGER NOT NULL,
    severity INTEGER NOT NULL,
    reconnected INTEGER NOT NULL,
    n INTEGER NOT NULL,
    sum REAL,  -- here and below, NULL is NaN
    m2 REAL,
    min REAL,
    max REAL,
    final REAL,
    size INTEGER NOT NULL,
    content INTEGER NOT NULL,
    PRIMARY KEY (pv, first)
) WITHOUT ROWID;

CREATE TABLE content (id INTEGER PRIMARY KEY, data BLOB NOT NULL);

-- Damaged data that was in the way of a write.
CREATE TABLE quarantine (pv INTEGER, first INTEGER, last INTEGER, problem TEXT, data BLOB);

CREATE TABLE outage (
    pv INTEGER NOT NULL,  -- 0 for the archiver itself
    start INTEGER NOT NULL,
    end INTEGER,
    reason TEXT NOT NULL,
    PRIMARY KEY (pv, start)
) WITHOUT ROWID;
CREATE INDEX open_outage ON outage (pv) WHERE end IS NULL;

CREATE TABLE dropped (
    pv INTEGER NOT NULL,
    reason TEXT NOT NULL,
    samples INTEGER NOT NULL,
    PRIMARY KEY (pv, reason)
) WITHOUT ROWID;

CREATE TABLE heartbeat (time INTEGER NOT NULL);
INSERT INTO heartbeat VALUES (0);
