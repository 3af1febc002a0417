SELECT 'CREATE SCHEMA public' WHERE to_regnamespace('public') IS NULL
UNION ALL SELECT format('DROP SCHEMA IF EXISTS %I CASCADE', nspname) FROM own_schema
UNION ALL SELECT format('DROP EXTENSION IF EXISTS %I CASCADE', extname) FROM own_extension
UNION ALL
SELECT format('DROP %s IF EXISTS %s CASCADE', CASE relkind WHEN 'v' THEN 'VIEW' WHEN 'm' THEN 'MATERIALIZED VIEW'
    WHEN 'f' THEN 'FOREIGN TABLE' WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, quoted)
FROM relation r WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
-- An identity's sequence goes with its table.
AND NOT (relkind = 'S' AND EXISTS (SELECT FROM pg_depend WHERE objid = r.oid AND deptype = 'i'))
UNION ALL SELECT format('DROP ROUTINE IF EXISTS %s CASCADE', oid::regprocedure) FROM routine
UNION ALL SELECT format('DROP TYPE IF EXISTS %s CASCADE', oid::regtype) FROM own_type
UNION ALL SELECT format('DROP COLLATION IF EXISTS %I.%I CASCADE', nspname, collname) FROM own_collation
