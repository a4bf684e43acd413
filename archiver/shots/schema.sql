-- Format 1 of the shot store. docs/shots.md describes it.
CREATE TABLE layouts (id INTEGER PRIMARY KEY, json TEXT NOT NULL UNIQUE);

CREATE TABLE blocks (
    last_event INTEGER PRIMARY KEY,
    first_event INTEGER NOT NULL,
    earliest_ns INTEGER NOT NULL,
    latest_ns INTEGER NOT NULL,
    shots INTEGER NOT NULL,
    layout INTEGER NOT NULL REFERENCES layouts,
    peak_charge REAL NOT NULL,
    sealed INTEGER NOT NULL
);
CREATE INDEX open_blocks ON blocks (last_event) WHERE NOT sealed;

-- The id is a block's last_event * 4096 + the column's number.
CREATE TABLE columns (id INTEGER PRIMARY KEY, data BLOB NOT NULL);

CREATE TABLE gaps (
    first_event INTEGER PRIMARY KEY,
    last_event INTEGER NOT NULL,
    start_ns INTEGER NOT NULL,
    end_ns INTEGER NOT NULL,
    reason TEXT NOT NULL
);
