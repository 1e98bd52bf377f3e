-- A group of appends whose node has found the log locked. The columns up to `expiries` are the
-- arguments of `append`. The table is unlogged, so a row needs no flush.
CREATE UNLOGGED TABLE {schema}.dewdrop_staged (
    streams text[], categories text[], expected bigint[], counts bigint[],
    event_appends int[], event_offsets bigint[], types text[], ids uuid[], times timestamptz[],
    payloads bytea[], metadatas bytea[],
    key_appends int[], key_names text[], outcomes text[], stored_ats bigint[], expiries bigint[],
    slot_appends int[], slot_kinds text[], slot_keys text[], slot_versions bigint[], slot_data bytea[],
    id        uuid        PRIMARY KEY,
    staged_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    result    bigint[] -- set in the transaction of another node that has appended the group
) WITH (toast_tuple_target = 8160);
CREATE INDEX ON {schema}.dewdrop_staged (staged_at);

-- Only `append_staged` calls this, under its own settings.
CREATE OR REPLACE FUNCTION {schema}.append_group(g {schema}.dewdrop_staged) RETURNS bigint[]
LANGUAGE plpgsql
AS $append_group$
DECLARE
    result bigint[] := {schema}.append(
        g.streams, g.categories, g.expected, g.counts, g.event_appends, g.event_offsets, g.types,
        g.ids, g.times, g.payloads, g.metadatas, g.key_appends, g.key_names, g.outcomes,
        g.stored_ats, g.expiries);
BEGIN
    IF cardinality(g.slot_appends) > 0 THEN
        INSERT INTO {schema}.dewdrop_slots SELECT kind, key, version, data
        FROM unnest(g.slot_appends, g.slot_kinds, g.slot_keys, g.slot_versions, g.slot_data) AS slot(n, kind, key, version, data)
        WHERE result[cardinality(g.streams) + n] >= 0 ON CONFLICT DO NOTHING;
    END IF;
    RETURN result;
END
$append_group$;

-- Waits for the log's lock, and takes the caller's group out of the table. Unless another node has
-- appended it, this appends it and the others that wait. `appended` is what `append` gave for the
-- caller's group, or null if that is not there.
CREATE OR REPLACE FUNCTION {schema}.append_staged(
    own uuid, OUT appended bigint[], OUT is_own_commit boolean, OUT has_rivals boolean
)
LANGUAGE plpgsql {settings}
AS $append_staged$
DECLARE
    g       {schema}.dewdrop_staged;
    is_done boolean;
    fresh   timestamptz;
    tried   uuid[] := '{}';
    before  int;
    outcome bigint[];
BEGIN
    has_rivals := NOT pg_try_advisory_xact_lock({lock});
    -- A shared wait ends for all nodes at once. Rolling its block back is what releases that lock.
    IF has_rivals THEN
        BEGIN
            PERFORM pg_advisory_xact_lock_shared({lock});
            RAISE SQLSTATE 'DD000';
        EXCEPTION WHEN SQLSTATE 'DD000' THEN
            NULL;
        END;
    END IF;
    DELETE FROM {schema}.dewdrop_staged WHERE id = own AND result IS NOT NULL RETURNING * INTO g;
    IF NOT FOUND THEN
        is_done := {schema}.lock_log();
        DELETE FROM {schema}.dewdrop_staged WHERE id = own RETURNING * INTO g;
    END IF;
    is_own_commit := g.result IS NULL;
    IF g.id IS NULL OR NOT is_own_commit THEN
        appended := g.result;
        has_rivals := true;
        RETURN;
    END IF;
    appended := {schema}.append_group(g);
    -- A deferred trigger would otherwise fail the whole commit for one group.
    SET CONSTRAINTS ALL IMMEDIATE;

    -- An older group is left to its own node, which may have given it up. Groups that come meanwhile
    -- are taken too, within the 64 subtransactions that the server tracks in memory.
    LOOP
        before := cardinality(tried);
        fresh := clock_timestamp() - interval '250 ms';
        FOR g IN SELECT * FROM {schema}.dewdrop_staged
                 WHERE staged_at > fresh AND staged_at < fresh + interval '500 ms'
                   AND result IS NULL AND id <> ALL (tried)
                 ORDER BY staged_at LIMIT 48 - before LOOP
            tried := tried || g.id;
            BEGIN
                outcome := {schema}.append_group(g);
                -- STRICT undoes the append if its node has withdrawn the group meanwhile.
                UPDATE {schema}.dewdrop_staged
                SET result = outcome, payloads = NULL, metadatas = NULL, outcomes = NULL, slot_data = NULL
                WHERE id = g.id RETURNING true INTO STRICT is_done;
            EXCEPTION WHEN OTHERS THEN
                -- The group's own node appends it next, and so meets the error itself.
                NULL;
            END;
        END LOOP;
        EXIT WHEN cardinality(tried) = before;
        has_rivals := true;
    END LOOP;
END
$append_staged$;
