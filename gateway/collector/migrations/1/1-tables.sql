CREATE SCHEMA IF NOT EXISTS fleet;

CREATE TABLE fleet.version (version integer NOT NULL);

CREATE TABLE fleet.records (
    id text COLLATE "C" PRIMARY KEY,
    gateway text COLLATE "C" NOT NULL,
    spool text COLLATE "C" NOT NULL,  -- the middle of the id; seq starts anew with each
    seq bigint NOT NULL,
    device text NOT NULL,
    type text COLLATE "C" NOT NULL,
    priority text NOT NULL,
    time timestamptz NOT NULL,
    clock text NOT NULL,
    position geometry(Point, 4326),
    speed_mps double precision,
    heading_deg double precision,
    fix_age_s double precision,
    position_source text,
    data jsonb NOT NULL,
    received timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX records_in_order ON fleet.records (gateway, spool, seq);
CREATE INDEX records_placed ON fleet.records (gateway, spool, seq) WHERE position IS NOT NULL;
CREATE INDEX records_by_type ON fleet.records (gateway, type, time);
CREATE INDEX records_alarms ON fleet.records (time) WHERE priority = 'alarm';
CREATE INDEX records_by_arrival ON fleet.records USING brin (received);

CREATE TABLE fleet.set_aside (
    digest text PRIMARY KEY,  -- SHA-256 of the topic and the whole payload
    received timestamptz NOT NULL DEFAULT now(),
    gateway text NOT NULL,  -- as the topic has it
    topic text NOT NULL,
    reason text NOT NULL,
    detail text NOT NULL,
    size integer NOT NULL,
    payload bytea NOT NULL
);

-- Written by the office's people, never by the collector.
CREATE TABLE fleet.acknowledgements (
    id text COLLATE "C" PRIMARY KEY REFERENCES fleet.records ON DELETE CASCADE,
    time timestamptz NOT NULL DEFAULT now(),
    person text NOT NULL DEFAULT current_user,
    note text
);

-- An alarm is ended by a later record of its device that is of the type `ended_by`, whose data
-- contains `containing`, and which agrees with the alarm in the keys `same`.
CREATE TABLE fleet.alarm_endings (
    alarm text COLLATE "C" NOT NULL,
    ended_by text COLLATE "C" NOT NULL,
    containing jsonb NOT NULL DEFAULT '{}',
    same text[] NOT NULL DEFAULT '{}',
    PRIMARY KEY (alarm, ended_by)
);
INSERT INTO fleet.alarm_endings VALUES
    ('sunguide.event', 'sunguide.normal', '{}', '{plc,unit}'),
    ('md30.slippery', 'md30.slippery', '{"state": "end"}', '{unit}'),
    ('clearroads.com_lost', 'clearroads.connected', '{}', '{}'),
    ('clearroads.data_corrupt', 'clearroads.connected', '{}', '{}');
