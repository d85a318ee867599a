-- pg_dump --inserts --no-owner of a database that release 0.2.0 made and filled. Never edit it.
SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA fleet;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE fleet.acknowledgements (
    id text NOT NULL COLLATE pg_catalog."C",
    "time" timestamp with time zone DEFAULT now() NOT NULL,
    person text DEFAULT CURRENT_USER NOT NULL,
    note text
);
CREATE TABLE fleet.alarm_endings (
    alarm text NOT NULL COLLATE pg_catalog."C",
    ended_by text NOT NULL COLLATE pg_catalog."C",
    containing jsonb DEFAULT '{}'::jsonb NOT NULL,
    same text[] DEFAULT '{}'::text[] NOT NULL
);
CREATE TABLE fleet.records (
    id text NOT NULL COLLATE pg_catalog."C",
    gateway text NOT NULL COLLATE pg_catalog."C",
    spool text NOT NULL COLLATE pg_catalog."C",
    seq bigint NOT NULL,
    device text NOT NULL,
    type text NOT NULL COLLATE pg_catalog."C",
    priority text NOT NULL,
    "time" timestamp with time zone NOT NULL,
    clock text NOT NULL,
    "position" public.geometry(Point,4326),
    speed_mps double precision,
    heading_deg double precision,
    fix_age_s double precision,
    position_source text,
    data jsonb NOT NULL,
    received timestamp with time zone DEFAULT now() NOT NULL
);
CREATE VIEW fleet.alarms AS
 SELECT alarm.id,
    alarm.gateway,
    alarm.device,
    alarm.type,
    alarm."time",
    alarm.clock,
    alarm.data,
    public.st_y(alarm."position") AS lat,
    public.st_x(alarm."position") AS lon,
    alarm."position",
    ending."time" AS ended,
    ending.id AS ended_by,
    seen."time" AS acknowledged,
    seen.person AS acknowledged_by,
    seen.note
   FROM ((fleet.records alarm
     LEFT JOIN fleet.acknowledgements seen ON ((seen.id = alarm.id)))
     LEFT JOIN LATERAL ( SELECT first.id,
            first."time"
           FROM fleet.alarm_endings rule,
            LATERAL ( SELECT later.id,
                    later."time"
                   FROM fleet.records later
                  WHERE ((later.gateway = alarm.gateway) AND (later.type = rule.ended_by) AND (later.device = alarm.device) AND (later.data @> rule.containing) AND
                        CASE
                            WHEN (later.spool = alarm.spool) THEN (later.seq > alarm.seq)
                            ELSE (later."time" > alarm."time")
                        END AND (NOT (EXISTS ( SELECT
                           FROM unnest(rule.same) key(key)
                          WHERE ((later.data -> key.key) IS DISTINCT FROM (alarm.data -> key.key))))))
                  ORDER BY later."time"
                 LIMIT 1) first
          WHERE (rule.alarm = alarm.type)
          ORDER BY first."time"
         LIMIT 1) ending ON (true))
  WHERE (alarm.priority = 'alarm'::text);
CREATE VIEW fleet.holes AS
 SELECT ((((hole.gateway || ':'::text) || hole.spool) || ':'::text) || hole.first_seq) AS id,
    hole.gateway,
    hole.spool,
    hole.first_seq,
    hole.last_seq,
    ((hole.last_seq - hole.first_seq) + 1) AS missing,
    before."time" AS since,
    after."time" AS until,
    ( SELECT string_agg(DISTINCT COALESCE((notice.data ->> 'reason'::text), 'set_aside'::text), ', '::text) AS string_agg
           FROM fleet.records notice
          WHERE ((notice.gateway = hole.gateway) AND (notice.spool = hole.spool) AND (notice.type = ANY (ARRAY['gateway.dropped'::text, 'gateway.set_aside'::text])) AND (jsonb_typeof((notice.data -> 'first_seq'::text)) = 'number'::text) AND ((notice.data -> 'first_seq'::text) <= to_jsonb(hole.last_seq)) AND ((notice.data -> 'last_seq'::text) >= to_jsonb(hole.first_seq)))) AS reported,
    (public.st_makeline(before."position", after."position"))::public.geometry(LineString,4326) AS stretch
   FROM ((( SELECT records.gateway,
            records.spool,
            (records.seq - 1) AS last_seq,
            (lag(records.seq, 1, (0)::bigint) OVER (PARTITION BY records.gateway, records.spool ORDER BY records.seq) + 1) AS first_seq
           FROM fleet.records) hole
     LEFT JOIN fleet.records before ON ((before.id = ((((hole.gateway || ':'::text) || hole.spool) || ':'::text) || (hole.first_seq - 1)))))
     LEFT JOIN fleet.records after ON ((after.id = ((((hole.gateway || ':'::text) || hole.spool) || ':'::text) || (hole.last_seq + 1)))))
  WHERE (hole.first_seq <= hole.last_seq);
CREATE VIEW fleet.spools AS
 WITH RECURSIVE found AS (
        ( SELECT records.gateway,
            records.spool
           FROM fleet.records
          ORDER BY records.gateway, records.spool
         LIMIT 1)
        UNION ALL
         SELECT following.gateway,
            following.spool
           FROM found found_1,
            LATERAL ( SELECT records.gateway,
                    records.spool
                   FROM fleet.records
                  WHERE (ROW(records.gateway, records.spool) > ROW(found_1.gateway, found_1.spool))
                  ORDER BY records.gateway, records.spool
                 LIMIT 1) following
        )
 SELECT found.gateway,
    found.spool
   FROM found;
CREATE VIEW fleet.latest_positions AS
 SELECT DISTINCT ON (of_each_spool.gateway) of_each_spool.gateway,
    of_each_spool.id,
    of_each_spool."time",
    of_each_spool.clock,
    of_each_spool.received,
    public.st_y(of_each_spool."position") AS lat,
    public.st_x(of_each_spool."position") AS lon,
    of_each_spool.speed_mps,
    of_each_spool.heading_deg,
    of_each_spool.position_source,
    of_each_spool."position"
   FROM ( SELECT newest.id,
            newest.gateway,
            newest.spool,
            newest.seq,
            newest.device,
            newest.type,
            newest.priority,
            newest."time",
            newest.clock,
            newest."position",
            newest.speed_mps,
            newest.heading_deg,
            newest.fix_age_s,
            newest.position_source,
            newest.data,
            newest.received
           FROM fleet.spools,
            LATERAL ( SELECT records.id,
                    records.gateway,
                    records.spool,
                    records.seq,
                    records.device,
                    records.type,
                    records.priority,
                    records."time",
                    records.clock,
                    records."position",
                    records.speed_mps,
                    records.heading_deg,
                    records.fix_age_s,
                    records.position_source,
                    records.data,
                    records.received
                   FROM fleet.records
                  WHERE ((records.gateway = spools.gateway) AND (records.spool = spools.spool) AND (records."position" IS NOT NULL))
                  ORDER BY records.seq DESC
                 LIMIT 1) newest) of_each_spool
  ORDER BY of_each_spool.gateway, LEAST(of_each_spool."time", of_each_spool.received) DESC;
CREATE VIEW fleet.open_alarms AS
 SELECT alarms.id,
    alarms.gateway,
    alarms.device,
    alarms.type,
    alarms."time",
    alarms.clock,
    alarms.data,
    alarms.lat,
    alarms.lon,
    alarms."position"
   FROM fleet.alarms
  WHERE ((alarms.ended IS NULL) AND (alarms.acknowledged IS NULL));
CREATE TABLE fleet.set_aside (
    digest text NOT NULL,
    received timestamp with time zone DEFAULT now() NOT NULL,
    gateway text NOT NULL,
    topic text NOT NULL,
    reason text NOT NULL,
    detail text NOT NULL,
    size integer NOT NULL,
    payload bytea NOT NULL
);
CREATE TABLE fleet.version (
    version integer NOT NULL
);
INSERT INTO fleet.acknowledgements VALUES ('gate-4:9f2c41d0:4', '2026-12-21 04:11:57.781754+00', 'office', 'patrol sent');
INSERT INTO fleet.alarm_endings VALUES ('sunguide.event', 'sunguide.normal', '{}', '{plc,unit}');
INSERT INTO fleet.alarm_endings VALUES ('md30.slippery', 'md30.slippery', '{"state": "end"}', '{unit}');
INSERT INTO fleet.alarm_endings VALUES ('clearroads.com_lost', 'clearroads.connected', '{}', '{}');
INSERT INTO fleet.alarm_endings VALUES ('clearroads.data_corrupt', 'clearroads.connected', '{}', '{}');
INSERT INTO fleet.alarm_endings VALUES ('gate.open', 'gate.shut', '{}', '{}');
INSERT INTO fleet.records VALUES ('gate-4:9f2c41d0:1', 'gate-4', '9f2c41d0', 1, 'plc', 'sunguide.event', 'alarm', '2026-01-15 06:01:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, NULL, 'nmea', '{"plc": 1, "unit": 1}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('gate-4:9f2c41d0:2', 'gate-4', '9f2c41d0', 2, 'plc', 'sunguide.event', 'alarm', '2026-01-15 06:02:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, NULL, 'nmea', '{"plc": 1, "unit": 2}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('gate-4:9f2c41d0:3', 'gate-4', '9f2c41d0', 3, 'plc', 'sunguide.normal', 'routine', '2026-01-15 06:03:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, NULL, 'nmea', '{"plc": 1, "unit": 1}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('gate-4:9f2c41d0:4', 'gate-4', '9f2c41d0', 4, 'plc', 'adec.wrong_way', 'alarm', '2026-01-15 06:04:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, NULL, 'nmea', '{"address": 1}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('gate-4:9f2c41d0:5', 'gate-4', '9f2c41d0', 5, 'plc', 'gate.open', 'alarm', '2026-01-15 06:05:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, NULL, 'nmea', '{}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('gate-4:9f2c41d0:6', 'gate-4', '9f2c41d0', 6, 'plc', 'gate.shut', 'routine', '2026-01-15 06:06:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, NULL, 'nmea', '{}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('plow-1:0badc0de:1', 'plow-1', '0badc0de', 1, 'road', 'md30.reading', 'routine', '2026-01-15 06:00:00+00', 'gps', '0101000020E61000000000000000000040000000000000F03F', 13.9, 129.5, NULL, 'nmea', '{"grip": 0.82}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('plow-1:9f2c41d0:1', 'plow-1', '9f2c41d0', 1, 'road', 'md30.reading', 'routine', '2026-01-15 06:01:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, 0.25, 'nmea', '{"grip": 0.43219876, "unit": 1, "count": 1, "errors": [], "ice_mm": 0.023456789, "snow_mm": 0.34567891, "warnings": [], "water_mm": 0.12345678, "air_temp_c": -3.1415927, "dew_point_c": -4.9876543, "humidity_pct": 87.65432, "en15518_state": "slippery", "frost_point_c": -4.4321098, "surface_state": "slushy", "surface_temp_c": -5.2468135}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('plow-1:9f2c41d0:10', 'plow-1', '9f2c41d0', 10, 'road', 'md30.slippery', 'alarm', '2026-01-15 06:10:00+00', 'gps', NULL, NULL, NULL, NULL, NULL, '{"unit": 1, "state": "start"}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('plow-1:9f2c41d0:2', 'plow-1', '9f2c41d0', 2, 'road', 'md30.reading', 'routine', '2026-01-15 06:02:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, 0.25, 'nmea', '{"grip": 0.43219876, "unit": 1, "count": 2, "errors": [], "ice_mm": 0.023456789, "snow_mm": 0.34567891, "warnings": [], "water_mm": 0.12345678, "air_temp_c": -3.1415927, "dew_point_c": -4.9876543, "humidity_pct": 87.65432, "en15518_state": "slippery", "frost_point_c": -4.4321098, "surface_state": "slushy", "surface_temp_c": -5.2468135}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('plow-1:9f2c41d0:5', 'plow-1', '9f2c41d0', 5, 'road', 'md30.reading', 'routine', '2026-01-15 06:05:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, 0.25, 'nmea', '{"grip": 0.43219876, "unit": 1, "count": 5, "errors": [], "ice_mm": 0.023456789, "snow_mm": 0.34567891, "warnings": [], "water_mm": 0.12345678, "air_temp_c": -3.1415927, "dew_point_c": -4.9876543, "humidity_pct": 87.65432, "en15518_state": "slippery", "frost_point_c": -4.4321098, "surface_state": "slushy", "surface_temp_c": -5.2468135}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('plow-1:9f2c41d0:6', 'plow-1', '9f2c41d0', 6, 'gateway', 'gateway.dropped', 'routine', '2026-01-15 06:06:00+00', 'gps', NULL, NULL, NULL, NULL, NULL, '{"count": 2, "reason": "spool_full", "last_seq": 4, "first_seq": 3}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.records VALUES ('plow-1:9f2c41d0:9', 'plow-1', '9f2c41d0', 9, 'road', 'md30.reading', 'routine', '2026-01-15 06:09:00+00', 'gps', '0101000020E61000000000000000001A400000000000404740', 13.9, 129.5, 0.25, 'nmea', '{"grip": 0.43219876, "unit": 1, "count": 9, "errors": [], "ice_mm": 0.023456789, "snow_mm": 0.34567891, "warnings": [], "water_mm": 0.12345678, "air_temp_c": -3.1415927, "dew_point_c": -4.9876543, "humidity_pct": 87.65432, "en15518_state": "slippery", "frost_point_c": -4.4321098, "surface_state": "slushy", "surface_temp_c": -5.2468135}', '2026-12-21 04:11:57.746873+00');
INSERT INTO fleet.set_aside VALUES ('ae9febf1ac2a8e27f2523c723fcb28b4efa9affad8cef5533597d76d0d6eafd5', '2026-12-21 04:11:57.746873+00', 'plow-1', 'gateway/plow-1/records/road/md30/reading', 'malformed', 'a text holds NUL, which PostgreSQL cannot store', 301, '\x7b226964223a2022706c6f772d313a39663263343164303a37222c202267617465776179223a2022706c6f772d31222c2022736571223a20372c2022646576696365223a2022726f6164222c202274797065223a20226d6433302e72656164696e67222c20227072696f72697479223a2022726f7574696e65222c202274696d65223a2022323032362d30312d31355430363a31323a30332e3235305a222c2022636c6f636b223a2022677073222c2022706f736974696f6e223a207b226c6174223a2034362e352c20226c6f6e223a20362e352c202273706565645f6d7073223a2031332e392c202268656164696e675f646567223a203132392e352c2022736f75726365223a20226e6d6561227d2c202264617461223a207b2274657874223a20225c7530303030227d7d');
INSERT INTO fleet.version VALUES (1);
ALTER TABLE ONLY fleet.acknowledgements
    ADD CONSTRAINT acknowledgements_pkey PRIMARY KEY (id);
ALTER TABLE ONLY fleet.alarm_endings
    ADD CONSTRAINT alarm_endings_pkey PRIMARY KEY (alarm, ended_by);
ALTER TABLE ONLY fleet.records
    ADD CONSTRAINT records_pkey PRIMARY KEY (id);
ALTER TABLE ONLY fleet.set_aside
    ADD CONSTRAINT set_aside_pkey PRIMARY KEY (digest);
CREATE INDEX records_alarms ON fleet.records USING btree ("time") WHERE (priority = 'alarm'::text);
CREATE INDEX records_by_arrival ON fleet.records USING brin (received);
CREATE INDEX records_by_type ON fleet.records USING btree (gateway, type, "time");
CREATE INDEX records_in_order ON fleet.records USING btree (gateway, spool, seq);
CREATE INDEX records_placed ON fleet.records USING btree (gateway, spool, seq) WHERE ("position" IS NOT NULL);
ALTER TABLE ONLY fleet.acknowledgements
    ADD CONSTRAINT acknowledgements_id_fkey FOREIGN KEY (id) REFERENCES fleet.records(id) ON DELETE CASCADE;
