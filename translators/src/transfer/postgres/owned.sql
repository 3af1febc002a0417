-- The application's objects: those of this account that are no part of an extension.
WITH space AS (
    SELECT oid, nspname, CASE nspname WHEN 'public' THEN '' ELSE nspname::text END AS schema, nspowner
    FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname NOT IN ('hrdb', 'information_schema')
), member AS (
    SELECT objid FROM pg_depend WHERE deptype = 'e'
), relation AS (
    SELECT c.*, s.schema, format('%I.%I', s.nspname, c.relname) AS quoted
    FROM pg_class c JOIN space s ON s.oid = c.relnamespace
    WHERE pg_has_role(c.relowner, 'USAGE') AND c.oid NOT IN (SELECT * FROM member)
), routine AS (
    SELECT p.*, s.schema FROM pg_proc p JOIN space s ON s.oid = p.pronamespace
    WHERE pg_has_role(p.proowner, 'USAGE') AND p.oid NOT IN (SELECT * FROM member)
    AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = p.oid AND deptype = 'i')
), own_type AS (
    SELECT t.*, s.schema FROM pg_type t JOIN space s ON s.oid = t.typnamespace
    WHERE pg_has_role(t.typowner, 'USAGE') AND t.oid NOT IN (SELECT * FROM member)
    AND (t.typtype IN ('d', 'e', 'r') OR t.typrelid IN (SELECT oid FROM pg_class WHERE relkind = 'c'))
), own_collation AS (
    SELECT c.*, s.schema, s.nspname FROM pg_collation c JOIN space s ON s.oid = c.collnamespace
    WHERE pg_has_role(c.collowner, 'USAGE') AND c.oid NOT IN (SELECT * FROM member)
), own_extension AS (
    SELECT * FROM pg_extension WHERE extname <> 'plpgsql' AND pg_has_role(extowner, 'USAGE')
), own_schema AS (
    SELECT * FROM space WHERE schema <> '' AND pg_has_role(nspowner, 'USAGE')
)
