-- Only a superuser can switch foreign keys off, so they are dropped. They fire in the order in which
-- they were made, so all of them are made again, in that order. Old rows may break a NOT VALID check,
-- and a check's function may read a table that is yet to be loaded.
SELECT off, back FROM (
    SELECT k.oid, format('ALTER TABLE %s DROP CONSTRAINT %I', r.quoted, k.conname) AS off,
        format('ALTER TABLE %1$s ADD CONSTRAINT %2$I %3$s; COMMENT ON CONSTRAINT %2$I ON %1$s IS %4$L',
            r.quoted, k.conname, pg_get_constraintdef(k.oid), obj_description(k.oid, 'pg_constraint')) AS back
    FROM relation r JOIN pg_constraint k ON k.conrelid = r.oid
    WHERE k.contype = 'f' AND k.conparentid = 0 OR k.contype = 'c' AND k.coninhcount = 0
        AND (NOT k.convalidated OR k.oid IN (SELECT objid FROM pg_depend WHERE refobjid IN (SELECT oid FROM routine)))
    UNION ALL
    SELECT k.oid, format('ALTER DOMAIN %s DROP CONSTRAINT %I', t.oid::regtype, k.conname),
        format('ALTER DOMAIN %s ADD CONSTRAINT %I %s', t.oid::regtype, k.conname, pg_get_constraintdef(k.oid))
    FROM own_type t JOIN pg_constraint k ON k.contypid = t.oid WHERE NOT k.convalidated
    UNION ALL
    SELECT t.oid, format('ALTER TABLE ONLY %s DISABLE TRIGGER %I', r.quoted, t.tgname),
        format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I', r.quoted, CASE t.tgenabled WHEN 'A' THEN 'ALWAYS' END, t.tgname)
    FROM relation r JOIN pg_trigger t ON t.tgrelid = r.oid
    WHERE r.relkind = 'r' AND NOT t.tgisinternal AND t.tgenabled IN ('O', 'A')
) AS rule ORDER BY oid
