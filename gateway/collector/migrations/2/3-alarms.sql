-- The few records that can end an alarm are copied to `enders`, where an index finds the one that
-- follows an alarm. The alarms that are open are listed in `raised`.

CREATE TABLE fleet.enders (
    id text COLLATE "C" PRIMARY KEY REFERENCES fleet.stored ON DELETE CASCADE,
    gateway text COLLATE "C" NOT NULL,
    spool text COLLATE "C" NOT NULL,
    seq bigint NOT NULL,
    device text NOT NULL,
    type text COLLATE "C" NOT NULL,
    time timestamptz NOT NULL,
    data jsonb NOT NULL
);
CREATE INDEX enders_by_seq ON fleet.enders (gateway, spool, type, device, seq);
CREATE INDEX enders_by_time ON fleet.enders (gateway, spool, type, device, time);

CREATE TABLE fleet.raised (
    id text COLLATE "C" PRIMARY KEY REFERENCES fleet.stored ON DELETE CASCADE,
    gateway text COLLATE "C" NOT NULL,
    type text COLLATE "C" NOT NULL
);
CREATE INDEX raised_by_type ON fleet.raised (gateway, type);

-- Within a spool seq gives the order, since a clock can step. Between spools only time can.
CREATE OR REPLACE VIEW fleet.alarms AS
SELECT
    alarm.id, alarm.gateway, alarm.device, alarm.type, alarm.time, alarm.clock, alarm.data,
    ST_Y(alarm.position) AS lat, ST_X(alarm.position) AS lon, alarm.position,
    ending.time AS ended, ending.id AS ended_by,
    seen.time AS acknowledged, seen.person AS acknowledged_by, seen.note
FROM fleet.records AS alarm
LEFT JOIN LATERAL (SELECT * FROM fleet.acknowledgements WHERE id = alarm.id LIMIT 1) AS seen ON true
LEFT JOIN LATERAL (
    SELECT first.* FROM fleet.alarm_endings AS rule, LATERAL (
        (
            SELECT later.id, later.time FROM fleet.enders AS later
            WHERE later.gateway = alarm.gateway AND later.spool = alarm.spool
                AND later.type = rule.ended_by AND later.device = alarm.device
                AND later.seq > alarm.seq AND later.data @> rule.containing
                AND NOT EXISTS (
                    SELECT FROM unnest(rule.same) AS key
                    WHERE later.data -> key IS DISTINCT FROM alarm.data -> key)
            ORDER BY later.seq LIMIT 1
        ) UNION ALL
        SELECT elsewhere.* FROM fleet.heads AS other, LATERAL (
            SELECT later.id, later.time FROM fleet.enders AS later
            WHERE later.gateway = alarm.gateway AND later.spool = other.spool
                AND later.type = rule.ended_by AND later.device = alarm.device
                AND later.time > alarm.time AND later.data @> rule.containing
                AND NOT EXISTS (
                    SELECT FROM unnest(rule.same) AS key
                    WHERE later.data -> key IS DISTINCT FROM alarm.data -> key)
            ORDER BY later.time LIMIT 1
        ) AS elsewhere
        WHERE other.gateway = alarm.gateway AND other.spool <> alarm.spool
    ) AS first
    WHERE rule.alarm = alarm.type
    ORDER BY first.time LIMIT 1
) AS ending ON true
WHERE alarm.priority = 'alarm';

CREATE OR REPLACE VIEW fleet.open_alarms AS
SELECT raised.id, raised.gateway, device, raised.type, time, clock, data,
    ST_Y(position) AS lat, ST_X(position) AS lon, position
FROM fleet.raised, LATERAL (SELECT * FROM fleet.records WHERE id = raised.id LIMIT 1) AS alarm;

-- Puts each of these alarms into `raised`, or takes it out.
CREATE FUNCTION fleet.review(ids text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    alarm record;
    one text;
BEGIN
    FOREACH one IN ARRAY ids LOOP
        SELECT id, gateway, type INTO alarm FROM fleet.alarms
        WHERE id = one AND ended IS NULL AND acknowledged IS NULL;
        IF NOT FOUND THEN
            DELETE FROM fleet.raised WHERE id = one;
        ELSIF NOT EXISTS (SELECT FROM fleet.raised WHERE id = one) THEN
            INSERT INTO fleet.raised VALUES (alarm.id, alarm.gateway, alarm.type) ON CONFLICT DO NOTHING;
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION fleet.after_acknowledging() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    -- Takes its turn with a collector that reviews the same alarm.
    PERFORM FROM fleet.raised WHERE id IN (OLD.id, NEW.id) FOR UPDATE;
    PERFORM fleet.review(array_remove(ARRAY[OLD.id, NEW.id], NULL));
    RETURN NULL;
END $$;
CREATE TRIGGER review AFTER INSERT OR UPDATE OR DELETE ON fleet.acknowledgements
FOR EACH ROW EXECUTE FUNCTION fleet.after_acknowledging();

CREATE FUNCTION fleet.review_all() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    LOCK fleet.stored IN SHARE MODE;  -- a load that began under the old rules must end first
    DELETE FROM fleet.enders WHERE type NOT IN (SELECT ended_by FROM fleet.alarm_endings);
    INSERT INTO fleet.enders
    SELECT ender.* FROM (SELECT DISTINCT gateway FROM fleet.heads) AS known,
        (SELECT DISTINCT ended_by FROM fleet.alarm_endings) AS rule, LATERAL (
            SELECT id, gateway, spool, seq, device, type, time, data FROM fleet.records
            WHERE gateway = known.gateway AND type = rule.ended_by OFFSET 0
        ) AS ender
    ON CONFLICT DO NOTHING;
    PERFORM fleet.review(ARRAY(SELECT id FROM fleet.stored WHERE priority = 'alarm'));
    RETURN NULL;
END $$;
CREATE TRIGGER review AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON fleet.alarm_endings
EXECUTE FUNCTION fleet.review_all();
CREATE TRIGGER review_all AFTER TRUNCATE ON fleet.acknowledgements
EXECUTE FUNCTION fleet.review_all();
