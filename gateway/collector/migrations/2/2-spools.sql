-- What has arrived of each spool is kept apart from the records: its highest seq, and the gaps
-- below that. So no question reads the history, and to delete a record makes no gap.

CREATE TABLE fleet.heads (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    gateway text COLLATE "C" NOT NULL,
    spool text COLLATE "C" NOT NULL,
    last_seq bigint NOT NULL DEFAULT 0,
    placed_seq bigint,  -- of the last record with a position
    checked_from bigint,  -- the lowest seq that the gateway has asked about
    confirmed bigint NOT NULL DEFAULT 0,
    UNIQUE (gateway, spool)
) WITH (fillfactor = 50);  -- each load updates them, which then needs no new page

CREATE TABLE fleet.gaps (
    first_seq bigint NOT NULL,
    last_seq bigint NOT NULL,
    head integer NOT NULL,
    PRIMARY KEY (head, last_seq)
);

-- What is known of a span that may be missing.
CREATE TABLE fleet.marks (
    head integer NOT NULL,
    kind text NOT NULL,  -- resending, gone, set_aside, rejected; or dropped, which proves no loss
    first_seq bigint NOT NULL,
    last_seq bigint NOT NULL,
    reported text NOT NULL DEFAULT '',  -- the reason in the gateway's notice
    PRIMARY KEY (head, kind, last_seq, first_seq, reported)
);

-- All spools on one line of numbers, so that one index finds the marks that overlap a span.
CREATE FUNCTION fleet.span(head integer, first_seq bigint, last_seq bigint) RETURNS numrange
LANGUAGE sql IMMUTABLE PARALLEL SAFE
AS 'SELECT numrange(head * 1e19 + first_seq, head * 1e19 + greatest(first_seq, last_seq) + 1)';
CREATE INDEX marks_by_span ON fleet.marks USING gist (fleet.span(head, first_seq, last_seq));

CREATE FUNCTION fleet.gaps_touching(integer, bigint, bigint) RETURNS SETOF fleet.gaps
LANGUAGE sql STABLE AS $$
    SELECT * FROM fleet.gaps WHERE head = $1 AND last_seq BETWEEN $2 AND $3
    UNION ALL
    SELECT * FROM (
        SELECT * FROM fleet.gaps WHERE head = $1 AND last_seq > $3 ORDER BY last_seq LIMIT 1
    ) AS next WHERE first_seq <= $3
$$;

-- A notice with odd numbers has no mark.
CREATE FUNCTION fleet.notice_marks(head integer, type text, data jsonb) RETURNS SETOF fleet.marks
LANGUAGE sql IMMUTABLE AS $$
    SELECT head, CASE type WHEN 'gateway.dropped' THEN 'dropped' ELSE 'rejected' END,
        (data ->> 'first_seq')::bigint, (data ->> 'last_seq')::bigint,
        left(coalesce(data ->> 'reason', 'set_aside'), 100)
    WHERE (data -> 'first_seq')::text ~ '^[0-9]{1,16}$' AND (data -> 'last_seq')::text ~ '^[0-9]{1,16}$'
$$;

-- The id in a line that was set aside, if it can be read and is the sender's own.
CREATE FUNCTION fleet.id_within(aside fleet.set_aside) RETURNS TABLE (spool text, seq bigint)
LANGUAGE sql IMMUTABLE AS $$
    SELECT part[2], part[3]::bigint
    FROM regexp_match(encode(substring(aside.payload FOR 4096), 'escape'),
        '"id"\s*:\s*"([A-Za-z0-9_-]{1,64}):([A-Za-z0-9]{1,32}):([1-9][0-9]{0,15})"') AS part
    WHERE part[1] = aside.gateway AND aside.reason <> 'conflict'
$$;

INSERT INTO fleet.heads (gateway, spool, last_seq, placed_seq)
SELECT gateway, spool,
    (SELECT max(seq) FROM fleet.stored WHERE gateway = spools.gateway AND spool = spools.spool),
    (SELECT max(seq) FROM fleet.stored WHERE gateway = spools.gateway AND spool = spools.spool
        AND position IS NOT NULL)
FROM fleet.spools;

INSERT INTO fleet.heads (gateway, spool)
SELECT DISTINCT gateway, spool FROM fleet.set_aside, fleet.id_within(set_aside) ON CONFLICT DO NOTHING;

INSERT INTO fleet.gaps
SELECT previous + 1, seq - 1, heads.id FROM fleet.heads, LATERAL (
    SELECT seq, lag(seq, 1, 0::bigint) OVER (ORDER BY seq) AS previous
    FROM fleet.stored WHERE gateway = heads.gateway AND spool = heads.spool
) AS steps WHERE seq > previous + 1;

INSERT INTO fleet.marks
SELECT mark.* FROM fleet.heads JOIN fleet.stored USING (gateway, spool),
    fleet.notice_marks(heads.id, type, data) AS mark
WHERE type IN ('gateway.dropped', 'gateway.set_aside')
UNION
SELECT heads.id, 'set_aside', seq, seq, ''
FROM fleet.set_aside, fleet.id_within(set_aside) AS within, fleet.heads
WHERE heads.gateway = set_aside.gateway AND heads.spool = within.spool;

DROP INDEX IF EXISTS fleet.records_in_order, fleet.records_placed;

CREATE OR REPLACE VIEW fleet.spools AS SELECT gateway, spool FROM fleet.heads WHERE last_seq > 0;

-- Here and below, LIMIT 1 keeps the planner from reading a whole table to join it.
CREATE OR REPLACE VIEW fleet.latest_positions AS
SELECT DISTINCT ON (newest.gateway)
    newest.gateway, newest.id, time, clock, received, ST_Y(position) AS lat, ST_X(position) AS lon,
    speed_mps, heading_deg, position_source, position
FROM fleet.heads, LATERAL (
    SELECT * FROM fleet.stored
    WHERE id = heads.gateway || ':' || heads.spool || ':' || heads.placed_seq LIMIT 1
) AS newest
ORDER BY newest.gateway, least(time, received) DESC;  -- a time in the future must not win for ever

-- A branch for each cause, so that asking for the lost ones does not read what thinning leaves.
CREATE VIEW fleet.gap_causes AS
SELECT heads.id AS head, gateway, spool, gap.first_seq, gap.last_seq, 'lost' AS cause
FROM fleet.heads, LATERAL (
    SELECT DISTINCT touched.* FROM fleet.marks AS mark, LATERAL (
        SELECT first_seq, last_seq FROM fleet.gaps
        WHERE head = mark.head AND last_seq BETWEEN mark.first_seq AND mark.last_seq
        UNION ALL
        (SELECT first_seq, last_seq FROM fleet.gaps
        WHERE head = mark.head AND last_seq > mark.last_seq ORDER BY last_seq LIMIT 1)
    ) AS touched
    WHERE mark.head = heads.id AND mark.kind <> 'dropped' AND touched.first_seq <= mark.last_seq
) AS gap
WHERE checked_from IS NOT NULL
UNION ALL
SELECT head, gateway, spool, first_seq, gap.last_seq, 'never_sent'
FROM fleet.heads JOIN fleet.gaps AS gap ON head = heads.id
WHERE first_seq >= checked_from AND gap.last_seq <= confirmed AND NOT EXISTS (
    SELECT FROM fleet.marks WHERE kind <> 'dropped' AND fleet.span(head, first_seq, last_seq)
        && fleet.span(gap.head, gap.first_seq, gap.last_seq))
UNION ALL
SELECT head, gateway, spool, first_seq, gap.last_seq, 'unknown'
FROM fleet.heads JOIN fleet.gaps AS gap ON head = heads.id
WHERE checked_from IS NULL OR (first_seq < checked_from OR gap.last_seq > confirmed) AND NOT EXISTS (
    SELECT FROM fleet.marks WHERE kind <> 'dropped' AND fleet.span(head, first_seq, last_seq)
        && fleet.span(gap.head, gap.first_seq, gap.last_seq));

CREATE OR REPLACE VIEW fleet.holes AS
SELECT
    hole.gateway || ':' || hole.spool || ':' || hole.first_seq AS id,
    hole.gateway, hole.spool, hole.first_seq, hole.last_seq,
    hole.last_seq - hole.first_seq + 1 AS missing,
    before.time AS since, after.time AS until, known.reported,
    ST_MakeLine(before.position, after.position)::geometry(LineString, 4326) AS stretch,
    hole.cause, CASE hole.cause WHEN 'lost' THEN known.fate END AS fate
FROM fleet.gap_causes AS hole
LEFT JOIN LATERAL (
    SELECT time, position FROM fleet.stored
    WHERE id = hole.gateway || ':' || hole.spool || ':' || hole.first_seq - 1 LIMIT 1
) AS before ON true
LEFT JOIN LATERAL (
    SELECT time, position FROM fleet.stored
    WHERE id = hole.gateway || ':' || hole.spool || ':' || hole.last_seq + 1 LIMIT 1
) AS after ON true
LEFT JOIN LATERAL (
    SELECT string_agg(DISTINCT nullif(reported, ''), ', ') AS reported,
        string_agg(DISTINCT nullif(kind, 'dropped'), ', ') AS fate
    FROM fleet.marks WHERE fleet.span(head, first_seq, last_seq)
        && fleet.span(hole.head, hole.first_seq, hole.last_seq)
) AS known ON true;
