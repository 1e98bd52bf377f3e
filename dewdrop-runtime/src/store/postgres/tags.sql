CREATE TABLE {schema}.dewdrop_tags (
    tag      bigint NOT NULL, -- a hash of the index, the tag's name and its value
    position bigint NOT NULL,
    PRIMARY KEY (tag, position)
);

-- An index has the events up to `complete`, and those after `gap_end` up to `tagged_to`. Writers move
-- `tagged_to` and a backfill moves `complete`, so that a backfill can close a gap while they go on.
CREATE TABLE {schema}.dewdrop_tag_indexes (
    id         bigint PRIMARY KEY,
    complete   bigint NOT NULL,
    gap_end    bigint NOT NULL,
    tagged_to  bigint NOT NULL,
    indexed_to bigint GENERATED ALWAYS AS (
        CASE WHEN complete >= gap_end THEN greatest(complete, tagged_to) ELSE complete END) STORED
) WITH (fillfactor = 10);

-- The first events of a type and a stream prefix after a position. With `type = name`, the planner
-- might walk the whole log by position instead.
CREATE OR REPLACE FUNCTION {schema}.of_type(name text, prefix text, after bigint, most int)
RETURNS SETOF bigint LANGUAGE sql STABLE AS $of_type$
    SELECT position FROM {schema}.dewdrop_events
    WHERE (type, position) > (name, after) AND type <= name
      AND left(category, length(prefix)) = prefix AND strpos(substr(category, length(prefix) + 1), '.') = 0
    ORDER BY type, position LIMIT most
$of_type$;

-- Answers queries. A type's stored names and a query name their index by its number, and a query has
-- the tags from its `firsts` to its `lasts`. `is_sure` is false for an event that the index may lack.
CREATE OR REPLACE FUNCTION {schema}.find_tagged(
    index_ids bigint[], prefixes text[], name_indexes int[], names text[],
    query_indexes int[], afters bigint[], limits int[], firsts int[], lasts int[], wanted bigint[]
) RETURNS TABLE (query int, place bigint, is_sure boolean)
LANGUAGE plpgsql STABLE {settings}
AS $find_tagged$
DECLARE
    indexed bigint[];
    newest  bigint[];
    since   bigint;
    turn    int;
    agreed  int;
    total   int;
BEGIN
    SELECT array_agg(coalesce((SELECT indexed_to FROM {schema}.dewdrop_tag_indexes WHERE id = i.id), 0) ORDER BY i.n),
           array_agg((SELECT max((SELECT position FROM {schema}.dewdrop_events WHERE type <= t.name AND type >= t.name
                                  ORDER BY type DESC, position DESC LIMIT 1))
                      FROM unnest(name_indexes, names) AS t(n, name) WHERE t.n = i.n) ORDER BY i.n)
      INTO indexed, newest FROM unnest(index_ids) WITH ORDINALITY AS i(id, n);

    RETURN QUERY
    SELECT q.n::int, t.position, true
    FROM unnest(query_indexes, afters, limits, firsts, lasts) WITH ORDINALITY AS q(ix, after, most, first, last, n),
         LATERAL (SELECT position FROM {schema}.dewdrop_tags WHERE tag = wanted[q.first] AND position > q.after
                  ORDER BY position LIMIT q.most) t
    WHERE q.first = q.last AND newest[q.ix] > q.after;

    FOR i IN 1..cardinality(afters) LOOP
        CONTINUE WHEN coalesce(newest[query_indexes[i]], 0) <= afters[i];
        IF lasts[i] > firsts[i] THEN
            -- Each tag in turn skips to its next event, so the rarest tag bounds the work.
            query := i; is_sure := true; since := afters[i]; turn := firsts[i]; agreed := 0; total := 0;
            WHILE total < limits[i] LOOP
                SELECT position INTO place FROM {schema}.dewdrop_tags
                WHERE tag = wanted[turn] AND position > since ORDER BY position LIMIT 1;
                EXIT WHEN NOT FOUND;
                agreed := CASE WHEN place = since + 1 THEN agreed + 1 ELSE 1 END;
                since := place - 1;
                IF agreed > lasts[i] - firsts[i] THEN
                    RETURN NEXT;
                    since := place; agreed := 0; total := total + 1;
                END IF;
                turn := CASE WHEN turn = lasts[i] THEN firsts[i] ELSE turn + 1 END;
            END LOOP;
        END IF;
        since := CASE WHEN lasts[i] < firsts[i] THEN afters[i] ELSE greatest(afters[i], indexed[query_indexes[i]]) END;
        IF newest[query_indexes[i]] > since THEN
            RETURN QUERY
            SELECT i, e.place, lasts[i] < firsts[i]
            FROM unnest(name_indexes, names) AS t(n, name), {schema}.of_type(t.name, prefixes[t.n], since, limits[i]) AS e(place)
            WHERE t.n = query_indexes[i] ORDER BY e.place LIMIT limits[i];
        END IF;
    END LOOP;
END
$find_tagged$;

-- As `append`, for appends with tags, conditions or several parts, each of which has a stream. No
-- stream is in two appends, and no append's events match a later one's conditions. A key with no
-- outcome is only checked. The result has the revision that each append's first stream was at, and
-- then the position before each append's first event: -1 for a wrong revision of that stream, -2 for
-- a key that is taken, -3 for a broken condition, and -4 for one that unindexed events may break.
CREATE OR REPLACE FUNCTION {schema}.append_tagged(
    index_ids bigint[], prefixes text[], name_indexes int[], names text[],
    query_indexes int[], afters bigint[], limits int[], firsts int[], lasts int[], wanted bigint[],
    query_appends int[], longest_lags bigint[], counts bigint[], first_parts int[],
    part_appends int[], streams text[], categories text[], expected bigint[],
    event_parts int[], event_offsets bigint[], event_places bigint[], types text[], ids uuid[],
    times timestamptz[], payloads bytea[], metadatas bytea[],
    tag_appends int[], tag_places bigint[], tags bigint[],
    key_parts int[], key_names text[], outcomes text[], stored_ats bigint[], expiries bigint[],
    slot_appends int[], slot_kinds text[], slot_keys text[], slot_versions bigint[], slot_data bytea[]
) RETURNS bigint[]
LANGUAGE plpgsql {settings}
AS $append_tagged$
DECLARE
    is_locked boolean := {schema}.lock_log();
    old_head  bigint;
    head      bigint;
    actual    bigint[];
    revisions bigint[] := '{}';
    before    bigint[] := array_fill(0, ARRAY[cardinality(counts)]);
    failed    record;
    known_to  bigint;
    has_gap   boolean;
BEGIN
    SELECT coalesce(max(position), 0),
           ARRAY(SELECT coalesce((SELECT revision FROM {schema}.dewdrop_events e WHERE e.stream = s.name ORDER BY revision DESC LIMIT 1), -1)
                 FROM unnest(streams) AS s(name))
      INTO old_head, actual FROM {schema}.dewdrop_events;

    -- Of an append's failures, the one with the highest number is set last, and so is reported.
    IF cardinality(afters) > 0 THEN
        FOR failed IN SELECT * FROM {schema}.find_tagged(index_ids, prefixes, name_indexes, names,
                          query_indexes, afters, limits, firsts, lasts, wanted) ORDER BY is_sure LOOP
            before[query_appends[failed.query]] := CASE WHEN failed.is_sure THEN -3 ELSE -4 END;
        END LOOP;
    END IF;
    FOR p IN 1..cardinality(streams) LOOP
        IF expected[p] <> actual[p] THEN
            before[part_appends[p]] := -3;
        END IF;
    END LOOP;
    IF cardinality(key_names) > 0 THEN
        FOR failed IN SELECT k.part FROM unnest(key_parts, key_names, stored_ats) AS k(part, name, now)
                      WHERE (SELECT expires_at FROM {schema}.dewdrop_keys WHERE stream = streams[k.part] AND key = k.name) > k.now LOOP
            before[part_appends[failed.part]] := -2;
        END LOOP;
    END IF;
    head := old_head;
    FOR i IN 1..cardinality(counts) LOOP
        revisions[i] := actual[first_parts[i]];
        IF expected[first_parts[i]] <> revisions[i] THEN
            before[i] := -1;
        ELSIF before[i] = 0 THEN
            before[i] := head;
            head := head + counts[i];
        END IF;
    END LOOP;

    -- An index that would not stay whole has a null lag.
    FOR i IN 1..cardinality(index_ids) LOOP
        CONTINUE WHEN head = old_head OR longest_lags[i] IS NULL;
        known_to := coalesce((SELECT greatest(complete, tagged_to) FROM {schema}.dewdrop_tag_indexes WHERE id = index_ids[i]), 0);
        CONTINUE WHEN old_head - known_to < longest_lags[i];
        has_gap := known_to < old_head AND EXISTS (
            SELECT FROM unnest(name_indexes, names) AS t(n, name), {schema}.of_type(t.name, prefixes[i], known_to, 1) WHERE t.n = i);
        INSERT INTO {schema}.dewdrop_tag_indexes AS old VALUES (index_ids[i], 0, CASE WHEN has_gap THEN old_head ELSE 0 END, head)
        ON CONFLICT (id) DO UPDATE SET tagged_to = head, gap_end = greatest(old.gap_end, excluded.gap_end),
            complete = CASE WHEN has_gap THEN old.indexed_to ELSE old.complete END;
    END LOOP;

    IF head > old_head THEN
        INSERT INTO {schema}.dewdrop_events (position, revision, time, id, stream, category, type, data, metadata)
        SELECT before[part_appends[e.part]] + e.place, actual[e.part] + e.step, e.time, e.id,
               streams[e.part], categories[e.part], e.type, e.data, e.metadata
        FROM unnest(event_parts, event_offsets, event_places, types, ids, times, payloads, metadatas)
             AS e(part, step, place, type, id, time, data, metadata)
        WHERE before[part_appends[e.part]] >= 0;
        INSERT INTO {schema}.dewdrop_tags SELECT t.tag, before[t.n] + t.place
        FROM unnest(tag_appends, tag_places, tags) AS t(n, place, tag) WHERE before[t.n] >= 0;
    END IF;

    IF cardinality(array_remove(outcomes, NULL)) > 0 THEN
        DELETE FROM {schema}.dewdrop_keys WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM {schema}.dewdrop_keys WHERE expires_at <= stored_ats[1]
            ORDER BY expires_at LIMIT {purged_per_key} * cardinality(key_names)));
        INSERT INTO {schema}.dewdrop_keys
        SELECT streams[k.part], k.name, k.outcome, k.stored_at, k.expires_at
        FROM unnest(key_parts, key_names, outcomes, stored_ats, expiries) AS k(part, name, outcome, stored_at, expires_at)
        WHERE before[part_appends[k.part]] >= 0 AND k.outcome IS NOT NULL
        ON CONFLICT (stream, key) DO UPDATE
        SET outcome = excluded.outcome, stored_at = excluded.stored_at, expires_at = excluded.expires_at;
    END IF;
    IF cardinality(slot_appends) > 0 THEN
        INSERT INTO {schema}.dewdrop_slots SELECT kind, key, version, data
        FROM unnest(slot_appends, slot_kinds, slot_keys, slot_versions, slot_data) AS slot(n, kind, key, version, data)
        WHERE before[n] >= 0 ON CONFLICT DO NOTHING;
    END IF;

    RETURN revisions || before;
END
$append_tagged$;
