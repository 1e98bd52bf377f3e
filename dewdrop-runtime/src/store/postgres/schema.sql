CREATE TABLE {schema}.dewdrop_events (
    position bigint           PRIMARY KEY,
    revision bigint           NOT NULL,
    time     timestamptz      NOT NULL,
    id       uuid             NOT NULL,
    stream   text COLLATE "C" NOT NULL,
    category text COLLATE "C" NOT NULL,
    type     text COLLATE "C" NOT NULL,
    data     bytea            NOT NULL, -- not jsonb, which refuses NUL and rewrites numbers
    metadata bytea            NOT NULL,
    UNIQUE (stream, revision)
);
CREATE INDEX ON {schema}.dewdrop_events (category, position);
CREATE INDEX ON {schema}.dewdrop_events (type, position);

CREATE TABLE {schema}.dewdrop_keys (
    stream     text COLLATE "C" NOT NULL,
    key        text COLLATE "C" NOT NULL,
    outcome    text             NOT NULL,
    stored_at  bigint           NOT NULL, -- microseconds since 1970
    expires_at bigint           NOT NULL,
    PRIMARY KEY (stream, key)
);
CREATE INDEX ON {schema}.dewdrop_keys (expires_at);

CREATE TABLE {schema}.dewdrop_slots (
    kind    text COLLATE "C" NOT NULL,
    key     text COLLATE "C" NOT NULL,
    version bigint           NOT NULL,
    data    bytea            NOT NULL,
    PRIMARY KEY (kind, key)
);

CREATE TABLE {schema}.dewdrop_schema (version bigint NOT NULL);
INSERT INTO {schema}.dewdrop_schema VALUES (1);

-- Held until the commit, so that positions have no gaps and become visible in order. That commit
-- is durable, whatever the session's default.
CREATE FUNCTION {schema}.lock_log() RETURNS boolean LANGUAGE plpgsql AS $lock$
BEGIN
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    RETURN pg_advisory_xact_lock({lock}) IS NOT NULL;
END
$lock$;

-- Stores a group of appends, each to a different stream. The events and the keys name their append
-- by its number. The result has two numbers for each append: the revision that its stream was at
-- (-1 for none), and the position before its first event (-1 for a wrong revision, -2 for a key
-- that is taken).
CREATE FUNCTION {schema}.append(
    streams text[], categories text[], expected bigint[], counts bigint[],
    event_appends int[], event_offsets bigint[], types text[], ids uuid[], times timestamptz[],
    payloads bytea[], metadatas bytea[],
    key_appends int[], key_names text[], outcomes text[], stored_ats bigint[], expiries bigint[]
) RETURNS bigint[]
LANGUAGE plpgsql {settings}
AS $append$
DECLARE
    head   bigint;
    actual bigint[] := '{}';
    before bigint[] := '{}';
    taken  int[]    := '{}';
    is_locked boolean;
BEGIN
    is_locked := {schema}.lock_log();
    SELECT coalesce(max(position), 0),
           ARRAY(SELECT coalesce((SELECT revision FROM {schema}.dewdrop_events e WHERE e.stream = s.name ORDER BY revision DESC LIMIT 1), -1)
                 FROM unnest(streams) AS s(name))
      INTO head, actual FROM {schema}.dewdrop_events;

    IF cardinality(key_names) > 0 THEN
        taken := ARRAY(
            SELECT k.n FROM unnest(key_appends, key_names, stored_ats) AS k(n, name, now)
            WHERE (SELECT expires_at FROM {schema}.dewdrop_keys WHERE stream = streams[k.n] AND key = k.name) > k.now);
    END IF;

    FOR i IN 1..cardinality(streams) LOOP
        -- A null expects any revision.
        IF expected[i] <> actual[i] THEN
            before[i] := -1;
        ELSIF i = ANY (taken) THEN
            before[i] := -2;
        ELSE
            before[i] := head;
            head := head + counts[i];
        END IF;
    END LOOP;

    INSERT INTO {schema}.dewdrop_events (position, revision, time, id, stream, category, type, data, metadata)
    SELECT before[e.n] + e.place, actual[e.n] + e.place, e.time, e.id, streams[e.n], categories[e.n], e.type, e.data, e.metadata
    FROM unnest(event_appends, event_offsets, types, ids, times, payloads, metadatas) AS e(n, place, type, id, time, data, metadata)
    WHERE before[e.n] >= 0;

    IF cardinality(key_names) > 0 THEN
        DELETE FROM {schema}.dewdrop_keys WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM {schema}.dewdrop_keys WHERE expires_at <= stored_ats[1]
            ORDER BY expires_at LIMIT {purged_per_key} * cardinality(key_names)));
        INSERT INTO {schema}.dewdrop_keys
        SELECT streams[k.n], k.name, k.outcome, k.stored_at, k.expires_at
        FROM unnest(key_appends, key_names, outcomes, stored_ats, expiries) AS k(n, name, outcome, stored_at, expires_at)
        WHERE before[k.n] >= 0
        ON CONFLICT (stream, key) DO UPDATE
        SET outcome = excluded.outcome, stored_at = excluded.stored_at, expires_at = excluded.expires_at;
    END IF;

    RETURN actual || before;
END
$append$;

-- The same for one event with no key, which is what a node under light load sends.
CREATE FUNCTION {schema}.append_one(
    name text, its_category text, expected bigint,
    its_type text, its_id uuid, its_time timestamptz, payload bytea, its_metadata bytea
) RETURNS bigint[]
LANGUAGE plpgsql {settings}
AS $append_one$
DECLARE
    is_locked boolean := {schema}.lock_log();
    result    bigint[];
BEGIN
    INSERT INTO {schema}.dewdrop_events (position, revision, time, id, stream, category, type, data, metadata)
    SELECT head + 1, actual + 1, its_time, its_id, name, its_category, its_type, payload, its_metadata
    FROM (SELECT coalesce((SELECT position FROM {schema}.dewdrop_events ORDER BY position DESC LIMIT 1), 0) AS head,
                 coalesce((SELECT revision FROM {schema}.dewdrop_events WHERE stream = name ORDER BY revision DESC LIMIT 1), -1) AS actual
          OFFSET 0) log
    WHERE expected IS NULL OR expected = actual
    RETURNING ARRAY[revision - 1, position - 1] INTO result;
    IF result IS NULL THEN
        result := ARRAY[coalesce((SELECT max(revision) FROM {schema}.dewdrop_events WHERE stream = name), -1), -1];
    END IF;
    RETURN result;
END
$append_one$;
