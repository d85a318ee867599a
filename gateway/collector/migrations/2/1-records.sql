-- The table becomes `stored`, and `records` a view of it. No row is rewritten, and the office's own
-- keys, indexes and triggers stay where they are. Two thirds of a reading were its jsonb, so a new
-- one keeps only its values, in `reading`, and the view puts the keys back.

LOCK fleet.records;

-- The office's own views, in words that name `records`. See the last file.
CREATE TEMPORARY TABLE own_views ON COMMIT DROP AS
SELECT DISTINCT view.oid::regclass AS name, view.reloptions, pg_get_viewdef(view.oid) AS query
FROM pg_depend JOIN pg_rewrite ON pg_rewrite.oid = objid JOIN pg_class AS view ON view.oid = ev_class
WHERE classid = 'pg_rewrite'::regclass AND refobjid = 'fleet.records'::regclass
    AND view.relkind = 'v' AND view.oid NOT IN (
        'fleet.spools'::regclass, 'fleet.latest_positions'::regclass, 'fleet.alarms'::regclass,
        'fleet.holes'::regclass);

ALTER TABLE fleet.records RENAME TO stored;
ALTER TABLE fleet.stored ALTER data DROP NOT NULL, ADD reading json,
    ADD CONSTRAINT has_data CHECK (num_nonnulls(data, reading) = 1) NOT VALID;

CREATE FUNCTION fleet.unpacked(v jsonb) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$ BEGIN
    RETURN jsonb_build_object(
        'unit', v -> 0, 'count', v -> 1, 'air_temp_c', v -> 2, 'humidity_pct', v -> 3,
        'dew_point_c', v -> 4, 'frost_point_c', v -> 5, 'surface_temp_c', v -> 6,
        'surface_state', v -> 7, 'en15518_state', v -> 8, 'grip', v -> 9, 'water_mm', v -> 10,
        'ice_mm', v -> 11, 'snow_mm', v -> 12, 'warnings', v -> 13, 'errors', v -> 14);
END $$;

-- The columns come from the catalogue, since the office may have added some. PostgreSQL passes a
-- DELETE through the view by itself, but needs a trigger to write its `data`.
DO $$ DECLARE shown text; written text; new_values text; given record; BEGIN
    SELECT
        string_agg(CASE attname WHEN 'data' THEN 'coalesce(data, fleet.unpacked(reading::jsonb)) AS data'
            ELSE quote_ident(attname) END, ', ' ORDER BY attnum),
        string_agg(quote_ident(attname), ', ' ORDER BY attnum) FILTER (WHERE plain),
        string_agg('NEW.' || quote_ident(attname), ', ' ORDER BY attnum) FILTER (WHERE plain)
    INTO shown, written, new_values
    FROM pg_attribute, LATERAL (SELECT attgenerated = '' AND attidentity = '') AS kind (plain)
    WHERE attrelid = 'fleet.stored'::regclass AND attnum > 0 AND NOT attisdropped AND attname <> 'reading';

    EXECUTE format('CREATE VIEW fleet.records AS SELECT %s FROM fleet.stored', shown);
    FOR given IN
        SELECT attname, pg_get_expr(adbin, adrelid) AS value
        FROM pg_attrdef JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum
        WHERE adrelid = 'fleet.stored'::regclass AND attgenerated = ''
    LOOP
        EXECUTE format('ALTER VIEW fleet.records ALTER %I SET DEFAULT %s', given.attname, given.value);
    END LOOP;
    EXECUTE format($function$
        CREATE FUNCTION fleet.write_record() RETURNS trigger LANGUAGE plpgsql AS $body$ BEGIN
            IF TG_OP = 'INSERT' THEN
                INSERT INTO fleet.stored (%1$s) VALUES (%2$s);
            ELSE
                UPDATE fleet.stored SET reading = NULL, (%1$s) = (%2$s) WHERE id = OLD.id;
            END IF;
            RETURN NEW;
        END $body$
    $function$, written, new_values);
END $$;
CREATE TRIGGER write INSTEAD OF INSERT OR UPDATE ON fleet.records
FOR EACH ROW EXECUTE FUNCTION fleet.write_record();
