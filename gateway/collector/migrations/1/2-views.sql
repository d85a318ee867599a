-- Within a spool seq gives the order, since a clock can step. Between spools only time can.

-- Hops through the index from one spool to the next, where DISTINCT would read every record.
CREATE VIEW fleet.spools AS
WITH RECURSIVE found AS (
    (SELECT gateway, spool FROM fleet.records ORDER BY gateway, spool LIMIT 1)
    UNION ALL
    SELECT following.* FROM found, LATERAL (
        SELECT gateway, spool FROM fleet.records
        WHERE (gateway, spool) > (found.gateway, found.spool)
        ORDER BY gateway, spool LIMIT 1
    ) AS following
)
SELECT gateway, spool FROM found;

CREATE VIEW fleet.latest_positions AS
SELECT DISTINCT ON (gateway)
    gateway, id, time, clock, received, ST_Y(position) AS lat, ST_X(position) AS lon,
    speed_mps, heading_deg, position_source, position
FROM (
    SELECT newest.* FROM fleet.spools, LATERAL (
        SELECT * FROM fleet.records
        WHERE gateway = spools.gateway AND spool = spools.spool AND position IS NOT NULL
        ORDER BY seq DESC LIMIT 1
    ) AS newest
) AS of_each_spool
ORDER BY gateway, least(time, received) DESC;  -- a time in the future must not win for ever

CREATE VIEW fleet.alarms AS
SELECT
    alarm.id, alarm.gateway, alarm.device, alarm.type, alarm.time, alarm.clock, alarm.data,
    ST_Y(alarm.position) AS lat, ST_X(alarm.position) AS lon, alarm.position,
    ending.time AS ended, ending.id AS ended_by,
    seen.time AS acknowledged, seen.person AS acknowledged_by, seen.note
FROM fleet.records AS alarm
LEFT JOIN fleet.acknowledgements AS seen ON seen.id = alarm.id
LEFT JOIN LATERAL (
    SELECT first.* FROM fleet.alarm_endings AS rule, LATERAL (
        SELECT later.id, later.time FROM fleet.records AS later
        WHERE later.gateway = alarm.gateway AND later.type = rule.ended_by
            AND later.device = alarm.device AND later.data @> rule.containing
            AND CASE WHEN later.spool = alarm.spool
                THEN later.seq > alarm.seq ELSE later.time > alarm.time END
            AND NOT EXISTS (
                SELECT FROM unnest(rule.same) AS key
                WHERE later.data -> key IS DISTINCT FROM alarm.data -> key)
        ORDER BY later.time LIMIT 1
    ) AS first
    WHERE rule.alarm = alarm.type
    ORDER BY first.time LIMIT 1
) AS ending ON true
WHERE alarm.priority = 'alarm';

CREATE VIEW fleet.open_alarms AS
SELECT id, gateway, device, type, time, clock, data, lat, lon, position
FROM fleet.alarms WHERE ended IS NULL AND acknowledged IS NULL;

-- A notice's numbers are compared as JSON, since a cast would fail the view at one odd record.
CREATE VIEW fleet.holes AS
SELECT
    hole.gateway || ':' || hole.spool || ':' || hole.first_seq AS id,
    hole.gateway, hole.spool, hole.first_seq, hole.last_seq,
    hole.last_seq - hole.first_seq + 1 AS missing,
    before.time AS since, after.time AS until,
    (
        SELECT string_agg(DISTINCT coalesce(notice.data ->> 'reason', 'set_aside'), ', ')
        FROM fleet.records AS notice
        WHERE notice.gateway = hole.gateway AND notice.spool = hole.spool
            AND notice.type IN ('gateway.dropped', 'gateway.set_aside')
            AND jsonb_typeof(notice.data -> 'first_seq') = 'number'
            AND notice.data -> 'first_seq' <= to_jsonb(hole.last_seq)
            AND notice.data -> 'last_seq' >= to_jsonb(hole.first_seq)
    ) AS reported,
    ST_MakeLine(before.position, after.position)::geometry(LineString, 4326) AS stretch
FROM (
    SELECT gateway, spool, seq - 1 AS last_seq,
        lag(seq, 1, 0::bigint) OVER (PARTITION BY gateway, spool ORDER BY seq) + 1 AS first_seq
    FROM fleet.records
) AS hole
LEFT JOIN fleet.records AS before
    ON before.id = hole.gateway || ':' || hole.spool || ':' || hole.first_seq - 1
LEFT JOIN fleet.records AS after
    ON after.id = hole.gateway || ':' || hole.spool || ':' || hole.last_seq + 1
WHERE hole.first_seq <= hole.last_seq;
