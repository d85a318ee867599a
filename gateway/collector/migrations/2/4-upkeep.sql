-- Keeps the tables of the last two files true, in the transaction that changes the records.
-- Collectors take turns at a gateway by locking its heads, always in the same order.

CREATE FUNCTION fleet.lock_heads(gateways text[], spools text[]) RETURNS void
LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO fleet.heads (gateway, spool)
    SELECT DISTINCT * FROM unnest(gateways, spools) AS wanted (gateway, spool)
    WHERE (SELECT id FROM fleet.heads WHERE gateway = wanted.gateway AND spool = wanted.spool) IS NULL
    ORDER BY 1, 2 ON CONFLICT DO NOTHING;
    PERFORM FROM fleet.heads WHERE gateway = ANY (gateways) ORDER BY gateway, spool FOR NO KEY UPDATE;
END $$;

CREATE FUNCTION fleet.after_storing() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    PERFORM fleet.lock_heads(array_agg(gateway), array_agg(spool))
    FROM (SELECT DISTINCT gateway, spool FROM added) AS spools;

    -- The new gaps are what the added runs leave of the old gaps that they touch, and of the
    -- stretch beyond the head. They are found by counting up and down at each edge.
    WITH runs AS MATERIALIZED (
        SELECT head.id AS head, head.last_seq AS had, first_seq, run.last_seq, run.placed_seq FROM (
            SELECT gateway, spool, min(seq) AS first_seq, max(seq) AS last_seq,
                max(seq) FILTER (WHERE placed) AS placed_seq
            FROM (
                SELECT gateway, spool, seq, position IS NOT NULL AS placed,
                    seq - row_number() OVER (PARTITION BY gateway, spool ORDER BY seq) AS island
                FROM added
            ) AS numbered GROUP BY gateway, spool, island
        ) AS run, LATERAL (
            SELECT id, last_seq FROM fleet.heads WHERE gateway = run.gateway AND spool = run.spool LIMIT 1
        ) AS head
    ), ends AS (
        SELECT head, had, max(last_seq) AS last_seq, max(placed_seq) AS placed_seq
        FROM runs GROUP BY head, had
    ), moved AS (
        UPDATE fleet.heads SET last_seq = greatest(had, ends.last_seq),
            placed_seq = greatest(heads.placed_seq, ends.placed_seq)
        FROM ends WHERE id = head
    ), touched AS (
        SELECT DISTINCT gap.* FROM runs, fleet.gaps_touching(head, first_seq, last_seq) AS gap
        WHERE runs.first_seq <= had
    ), edges AS (
        SELECT head, edge, sum(step) AS step FROM (
            SELECT head, first_seq, last_seq, 1 AS sign FROM touched
            UNION ALL SELECT head, had + 1, last_seq, 1 FROM ends WHERE last_seq > had
            UNION ALL SELECT head, first_seq, last_seq, -1 FROM runs
        ) AS spans, LATERAL (VALUES (first_seq, sign), (last_seq + 1, -sign)) AS sides (edge, step)
        GROUP BY head, edge HAVING sum(step) <> 0
    ), remaining AS (
        SELECT first_seq, last_seq, head FROM (
            SELECT head, edge AS first_seq, lead(edge) OVER along - 1 AS last_seq,
                sum(step) OVER along AS depth
            FROM edges WINDOW along AS (PARTITION BY head ORDER BY edge)
        ) AS pieces WHERE depth = 1
    ), filled AS (
        DELETE FROM fleet.gaps WHERE ctid = ANY (ARRAY(
            SELECT (SELECT ctid FROM fleet.gaps WHERE head = shut.head AND last_seq = shut.last_seq)
            FROM (SELECT head, last_seq FROM touched EXCEPT SELECT head, last_seq FROM remaining) AS shut))
    )
    INSERT INTO fleet.gaps SELECT * FROM remaining
    ON CONFLICT (head, last_seq) DO UPDATE SET first_seq = excluded.first_seq;

    INSERT INTO fleet.marks
    SELECT mark.* FROM added, fleet.notice_marks(
        (SELECT id FROM fleet.heads WHERE gateway = added.gateway AND spool = added.spool), type, data
    ) AS mark
    WHERE type IN ('gateway.dropped', 'gateway.set_aside') ON CONFLICT DO NOTHING;

    INSERT INTO fleet.enders
    SELECT id, gateway, spool, seq, device, type, time, coalesce(data, fleet.unpacked(reading::jsonb))
    FROM added WHERE type = ANY (ARRAY(SELECT ended_by FROM fleet.alarm_endings));

    PERFORM fleet.review(ARRAY(
        SELECT id FROM added WHERE priority = 'alarm'
        UNION ALL
        SELECT open.id FROM (
            SELECT DISTINCT gateway, alarm FROM added JOIN fleet.alarm_endings ON ended_by = type
        ) AS ending, LATERAL (
            SELECT id FROM fleet.raised WHERE gateway = ending.gateway AND type = alarm FOR UPDATE
        ) AS open));
    RETURN NULL;
END $$;
CREATE TRIGGER upkeep AFTER INSERT ON fleet.stored REFERENCING NEW TABLE AS added
EXECUTE FUNCTION fleet.after_storing();

-- Thinning leaves a gap for each record. One that was never sent goes with the record behind it.
CREATE FUNCTION fleet.after_deleting() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    DELETE FROM fleet.gaps WHERE ctid = ANY (ARRAY(
        SELECT gap.ctid FROM deleted JOIN fleet.heads USING (gateway, spool), LATERAL (
            SELECT ctid, * FROM fleet.gaps WHERE head = heads.id AND last_seq = deleted.seq - 1
            FOR UPDATE SKIP LOCKED
        ) AS gap
        WHERE gap.first_seq >= checked_from AND gap.last_seq <= confirmed AND NOT EXISTS (
            SELECT FROM fleet.marks WHERE kind <> 'dropped' AND fleet.span(head, first_seq, last_seq)
                && fleet.span(gap.head, gap.first_seq, gap.last_seq))));
    RETURN NULL;
END $$;
CREATE TRIGGER tidy AFTER DELETE ON fleet.stored REFERENCING OLD TABLE AS deleted
EXECUTE FUNCTION fleet.after_deleting();

CREATE FUNCTION fleet.after_setting_aside() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    within record;
BEGIN
    FOR within IN SELECT * FROM fleet.id_within(NEW) LOOP
        INSERT INTO fleet.heads (gateway, spool) SELECT NEW.gateway, within.spool
        WHERE NOT EXISTS (SELECT FROM fleet.heads WHERE gateway = NEW.gateway AND spool = within.spool)
        ON CONFLICT DO NOTHING;
        INSERT INTO fleet.marks SELECT id, 'set_aside', within.seq, within.seq FROM fleet.heads
        WHERE gateway = NEW.gateway AND spool = within.spool ON CONFLICT DO NOTHING;
    END LOOP;
    RETURN NULL;
END $$;
CREATE TRIGGER upkeep AFTER INSERT ON fleet.set_aside
FOR EACH ROW EXECUTE FUNCTION fleet.after_setting_aside();

-- Notes what each check tells, and gives a row for each in turn: the spans that have never been
-- stored, in no order and not cut to the check's, and the seqs that were set aside.
CREATE FUNCTION fleet.answer(checks jsonb) RETURNS TABLE (absent json, aside json)
LANGUAGE plpgsql AS $$
DECLARE
    asked record;
    known fleet.heads;
BEGIN
    PERFORM fleet.lock_heads(array_agg(gateway), array_agg(spool))
    FROM jsonb_to_recordset(checks) AS spools (gateway text, spool text);
    FOR asked IN SELECT * FROM jsonb_to_recordset(checks) AS each (
        gateway text, spool text, first bigint, last bigint, confirmed bigint, lost jsonb, gone jsonb)
    LOOP
        UPDATE fleet.heads SET confirmed = greatest(confirmed, asked.confirmed), checked_from = least(
            checked_from, CASE WHEN asked.first <= asked.last THEN asked.first ELSE asked.confirmed + 1 END)
        WHERE gateway = asked.gateway AND spool = asked.spool RETURNING * INTO known;
        DELETE FROM fleet.marks WHERE head = known.id AND kind = 'resending';
        INSERT INTO fleet.marks
        SELECT known.id, kind, (span ->> 0)::bigint, (span ->> 1)::bigint FROM (
            SELECT 'resending', jsonb_array_elements(asked.lost) UNION ALL SELECT 'gone', asked.gone
        ) AS told (kind, span) WHERE span -> 0 <= span -> 1 ON CONFLICT DO NOTHING;
        SELECT json_agg(ARRAY[first_seq, last_seq]) INTO absent FROM (
            SELECT first_seq, last_seq FROM fleet.gaps_touching(known.id, asked.first, asked.last)
            UNION ALL SELECT known.last_seq + 1, asked.last
        ) AS spans;
        SELECT coalesce(json_agg(last_seq), '[]') INTO aside FROM fleet.marks
        WHERE head = known.id AND kind = 'set_aside' AND last_seq BETWEEN asked.first AND asked.last;
        RETURN NEXT;
    END LOOP;
END $$;

-- These run with the owner's rights, so that nobody else needs any on the tables that they keep.
-- Their plans last as long as the connection, and so must not suit only tables that are still empty.
DO $$ DECLARE name text; BEGIN
    FOREACH name IN ARRAY ARRAY['after_storing', 'after_deleting', 'after_setting_aside', 'answer',
        'after_acknowledging', 'review_all']
    LOOP
        EXECUTE format('ALTER FUNCTION fleet.%I SECURITY DEFINER SET search_path = pg_catalog, pg_temp '
            'SET enable_seqscan = off SET jit = off', name);
        EXECUTE format('REVOKE ALL ON FUNCTION fleet.%I FROM PUBLIC', name);
    END LOOP;
END $$;

UPDATE fleet.alarm_endings SET alarm = alarm WHERE false;  -- its trigger fills `enders` and `raised`
ANALYZE fleet.heads, fleet.gaps, fleet.marks, fleet.enders, fleet.raised;
