-- Whoever could use the table `records` can use the view, and the office's own views now read it.

GRANT EXECUTE ON FUNCTION fleet.unpacked, fleet.span TO PUBLIC;

DO $$ DECLARE given record; BEGIN
    FOR given IN
        SELECT privilege_type, columns, CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END AS option,
            CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
        FROM (
            SELECT relacl, '' FROM pg_class WHERE oid = 'fleet.stored'::regclass
            UNION ALL
            SELECT attacl, format('(%I)', attname) FROM pg_attribute
            WHERE attrelid = 'fleet.stored'::regclass AND NOT attisdropped AND attname IN (
                SELECT attname FROM pg_attribute WHERE attrelid = 'fleet.records'::regclass)
        ) AS lists (acl, columns), aclexplode(acl)
        WHERE privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')
    LOOP
        EXECUTE format('GRANT %s %s ON fleet.records TO %s %s',
            given.privilege_type, given.columns, given.role, given.option);
        IF given.privilege_type = 'INSERT' THEN
            EXECUTE format('GRANT EXECUTE ON FUNCTION fleet.answer TO %s', given.role);
        END IF;
    END LOOP;
    IF (SELECT relrowsecurity FROM pg_class WHERE oid = 'fleet.stored'::regclass) THEN
        ALTER VIEW fleet.records SET (security_invoker);  -- or it would show every row to all
    END IF;
END $$;

RESET ROLE;  -- a superuser may change others' views too

-- One that cannot be changed goes on reading `stored`. The collector then stores readings whole.
DO $$ DECLARE own record; BEGIN
    FOR own IN SELECT * FROM own_views LOOP
        BEGIN
            EXECUTE format('CREATE OR REPLACE VIEW %s %s AS %s',
                own.name, 'WITH (' || array_to_string(own.reloptions, ', ') || ')', own.query);
        EXCEPTION WHEN syntax_error_or_access_rule_violation OR feature_not_supported THEN
            NULL;
        END;
    END LOOP;
END $$;
