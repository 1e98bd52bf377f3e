CREATE TABLE dewdrop_events (
    position INTEGER PRIMARY KEY,
    stream   TEXT    NOT NULL,
    revision INTEGER NOT NULL,
    category TEXT    NOT NULL,
    type     TEXT    NOT NULL,
    id       BLOB    NOT NULL,
    time     INTEGER NOT NULL, -- microseconds since 1970
    data     BLOB    NOT NULL, -- stored as text whenever it is UTF-8
    metadata BLOB    NOT NULL
);
CREATE UNIQUE INDEX dewdrop_events_by_stream ON dewdrop_events (stream, revision);
CREATE INDEX dewdrop_events_by_category ON dewdrop_events (category);
CREATE INDEX dewdrop_events_by_type ON dewdrop_events (type);

CREATE TABLE dewdrop_keys (
    stream     TEXT    NOT NULL,
    key        TEXT    NOT NULL,
    outcome    TEXT    NOT NULL,
    stored_at  INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (stream, key)
);
CREATE INDEX dewdrop_keys_by_expiry ON dewdrop_keys (expires_at);

CREATE TABLE dewdrop_slots (
    kind    TEXT    NOT NULL,
    key     TEXT    NOT NULL,
    version INTEGER NOT NULL,
    data    BLOB    NOT NULL,
    PRIMARY KEY (kind, key)
);

CREATE TABLE dewdrop_schema (version INTEGER NOT NULL);
INSERT INTO dewdrop_schema VALUES (1);
