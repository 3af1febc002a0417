, sequence AS (
    SELECT r.oid, d.deptype, d.refobjid AS owner, d.refobjsubid AS owner_column, q.seqcache, q.seqtypid,
        format('START WITH %s INCREMENT BY %s MINVALUE %s MAXVALUE %s', q.seqstart, q.seqincrement, q.seqmin, q.seqmax)
            || CASE WHEN q.seqcycle THEN ' CYCLE' ELSE '' END AS options
    FROM relation r JOIN pg_sequence q ON q.seqrelid = r.oid
    LEFT JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = r.oid AND d.deptype IN ('a', 'i')
), own_column AS (
    SELECT a.*, pg_get_expr(d.adbin, d.adrelid) AS value,
        format('%I %s', a.attname, format_type(a.atttypid, a.atttypmod))
            || CASE WHEN a.attcollation <> t.typcollation THEN ' COLLATE ' || a.attcollation::regcollation ELSE '' END AS declared
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
    LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attrelid IN (SELECT oid FROM relation) AND a.attnum > 0 AND NOT a.attisdropped
), own_table AS (
    SELECT *, 'table ' || oid::regclass AS object FROM relation WHERE relkind IN ('r', 'p')
), view_depth AS (
    -- A view comes after those that it reads.
    WITH RECURSIVE chain (oid, depth) AS (
        SELECT oid, 0 FROM relation WHERE relkind = 'v'
        UNION
        SELECT w.ev_class, depth + 1 FROM chain JOIN pg_depend d ON d.refobjid = chain.oid
        JOIN pg_rewrite w ON w.oid = d.objid AND w.ev_class <> chain.oid WHERE depth < 100
    )
    SELECT oid, max(depth) AS depth FROM chain GROUP BY oid
), statement (stage, place, object, sql, usage) AS (
    SELECT 0, 0::oid, 'the settings', 'SET check_function_bodies = false', 'once'
    UNION ALL SELECT 1, oid, 'schema ' || nspname, format('CREATE SCHEMA %I', nspname), 'once' FROM own_schema
    UNION ALL
    SELECT 2, oid, 'extension ' || extname, format('CREATE EXTENSION %I SCHEMA %s', extname, extnamespace::regnamespace), 'once'
    FROM pg_extension WHERE extname <> 'plpgsql'
    UNION ALL
    SELECT 3, t.oid, 'type ' || t.oid::regtype, CASE t.typtype
        WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', t.oid::regtype,
            (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
        WHEN 'c' THEN format('CREATE TYPE %s AS (%s)', t.oid::regtype,
            (SELECT string_agg(declared, ', ' ORDER BY attnum) FROM own_column WHERE attrelid = t.typrelid))
        ELSE concat_ws(' ', format('CREATE DOMAIN %s AS %s', t.oid::regtype, format_type(t.typbasetype, t.typtypmod)),
            (SELECT 'COLLATE ' || t.typcollation::regcollation FROM pg_type WHERE oid = t.typbasetype AND typcollation <> t.typcollation),
            CASE WHEN t.typnotnull THEN 'NOT NULL' END,
            (SELECT string_agg(format('CONSTRAINT %I %s', conname, pg_get_constraintdef(oid)), ' ' ORDER BY oid)
                FROM pg_constraint WHERE contypid = t.oid AND contype = 'c')) END, 'once'
    FROM own_type t WHERE t.typtype <> 'r'
    UNION ALL
    SELECT 4, oid, 'sequence ' || oid::regclass, format('CREATE SEQUENCE %s AS %s %s', oid::regclass, seqtypid::regtype, options), 'once'
    FROM sequence WHERE deptype IS DISTINCT FROM 'i'
    UNION ALL
    SELECT 5, r.oid, object, format('CREATE %sTABLE %s (%s)%s', CASE relpersistence WHEN 'u' THEN 'UNLOGGED ' END, r.oid::regclass, (
        SELECT string_agg(concat_ws(' ', declared, CASE WHEN attnotnull THEN 'NOT NULL' END,
            CASE WHEN attgenerated <> '' THEN format('GENERATED ALWAYS AS (%s) STORED', value) END,
            (SELECT format('GENERATED %s AS IDENTITY (%s%s)', CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END,
                    CASE WHEN q.relname <> format('%s_%s_seq', r.relname, attname) THEN format('SEQUENCE NAME %s ', q.quoted) END, options)
                FROM sequence s JOIN relation q USING (oid) WHERE deptype = 'i' AND owner = r.oid AND owner_column = attnum)),
            ', ' ORDER BY attnum)
        FROM own_column WHERE attrelid = r.oid), ' PARTITION BY ' || pg_get_partkeydef(r.oid)), 'once'
    FROM own_table r
    UNION ALL
    SELECT 6, s.oid, 'table ' || owner::regclass, format('ALTER SEQUENCE %s OWNED BY %s.%I', s.oid::regclass, owner::regclass, attname), 'once'
    FROM sequence s JOIN own_column ON attrelid = owner AND attnum = owner_column WHERE deptype = 'a'
    UNION ALL
    SELECT 6, oid, 'sequence ' || oid::regclass, format('ALTER SEQUENCE %s CACHE 1', oid::regclass), 'again' FROM sequence WHERE seqcache > 1
    UNION ALL
    -- A routine comes before all that can call it, unless it needs a view or a view's type.
    SELECT coalesce((SELECT 14 + 2 * max(depth) FROM view_depth JOIN relation v USING (oid)
            JOIN pg_depend d ON d.objid = p.oid AND d.refobjid IN (v.oid, v.reltype)), 7),
        oid, 'routine ' || oid::regprocedure, pg_get_functiondef(oid), 'again'
    FROM routine p WHERE prokind IN ('f', 'p')
    UNION ALL
    SELECT 8, oid, 'type ' || oid::regtype, format('ALTER DOMAIN %s SET DEFAULT %s', oid::regtype, pg_get_expr(typdefaultbin, 0)), 'again'
    FROM own_type WHERE typdefaultbin IS NOT NULL
    UNION ALL
    SELECT 8, r.oid, object, format('ALTER TABLE %s%s ALTER COLUMN %I SET DEFAULT %s', CASE relkind WHEN 'p' THEN 'ONLY ' END, r.oid::regclass, attname, value), 'again'
    FROM own_table r JOIN own_column ON attrelid = r.oid WHERE value IS NOT NULL AND attgenerated = ''
    UNION ALL
    -- A partition has its own keys and checks by the time that it is attached.
    SELECT CASE contype WHEN 'f' THEN 12 ELSE 9 END, k.oid, object,
        format('ALTER TABLE %s ADD CONSTRAINT %I %s', r.oid::regclass, conname, pg_get_constraintdef(k.oid)), 'once'
    FROM own_table r JOIN pg_constraint k ON conrelid = r.oid
    WHERE contype IN ('c', 'p', 'u', 'x') OR contype = 'f' AND conparentid = 0
    UNION ALL
    SELECT 10, indexrelid, 'index ' || indexrelid::regclass, replace(pg_get_indexdef(indexrelid), ' ON ONLY ', ' ON '), 'once'
    FROM own_table r JOIN pg_index ON indrelid = r.oid
    WHERE indisvalid AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND contype <> 'f')
    UNION ALL
    SELECT 11, r.oid, object, format('ALTER TABLE %s ATTACH PARTITION %s %s', inhparent::regclass, r.oid::regclass, pg_get_expr(relpartbound, r.oid)), 'once'
    FROM own_table r JOIN pg_inherits ON inhrelid = r.oid WHERE relispartition
    UNION ALL
    SELECT 13 + 2 * depth, oid, 'view ' || oid::regclass, format('CREATE OR REPLACE VIEW %s%s AS %s', oid::regclass,
        ' WITH (' || array_to_string(reloptions, ', ') || ')', rtrim(pg_get_viewdef(oid), ';')), 'again'
    FROM relation JOIN view_depth USING (oid) WHERE relkind = 'v'
    UNION ALL
    SELECT 300, t.oid, 'trigger ' || tgname, regexp_replace(pg_get_triggerdef(t.oid), '^CREATE TRIGGER', 'CREATE OR REPLACE TRIGGER'),
        CASE WHEN tgconstraint = 0 AND relkind <> 'p' THEN 'again' ELSE 'once' END
    FROM relation r JOIN pg_trigger t ON tgrelid = r.oid WHERE NOT tgisinternal AND tgparentid = 0
    UNION ALL
    SELECT 301, t.oid, 'trigger ' || tgname, format('ALTER TABLE %s %s TRIGGER %I', r.oid::regclass,
        CASE tgenabled WHEN 'D' THEN 'DISABLE' WHEN 'A' THEN 'ENABLE ALWAYS' ELSE 'ENABLE REPLICA' END, tgname), 'again'
    FROM relation r JOIN pg_trigger t ON tgrelid = r.oid WHERE NOT tgisinternal AND tgenabled <> 'O'
    UNION ALL
    SELECT 302, r.oid, object, format('COMMENT ON %s IS %L', coalesce('COLUMN ' || r.oid::regclass || '.' || quote_ident(attname), 'TABLE ' || r.oid::regclass), description), 'once'
    FROM own_table r JOIN pg_description ON classoid = 'pg_class'::regclass AND objoid = r.oid
    LEFT JOIN own_column ON attrelid = r.oid AND attnum = objsubid
), refusal (object, reason) AS (
    SELECT 'materialized view ' || oid::regclass, 'its rows cannot be copied: drop it, and make it again after the import'
    FROM relation WHERE relkind = 'm'
    UNION ALL SELECT 'foreign table ' || oid::regclass, 'it would live on one replica' FROM relation WHERE relkind = 'f'
    UNION ALL
    SELECT 'relation ' || c.oid::regclass, 'it belongs to another role: give it to the replica''s account'
    FROM pg_class c JOIN space s ON s.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'S', 'f') AND NOT pg_has_role(c.relowner, 'USAGE') AND c.oid NOT IN (SELECT * FROM member)
    UNION ALL
    SELECT 'routine ' || p.oid::regprocedure, 'it belongs to another role: give it to the replica''s account'
    FROM pg_proc p JOIN space s ON s.oid = p.pronamespace
    WHERE NOT pg_has_role(p.proowner, 'USAGE') AND p.oid NOT IN (SELECT * FROM member)
    AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = p.oid AND deptype = 'i')
    UNION ALL
    SELECT object, 'import does not carry inheritance' FROM own_table WHERE NOT relispartition AND oid IN (SELECT inhrelid FROM pg_inherits)
    UNION ALL SELECT object, 'row-level security is not supported' FROM own_table WHERE relrowsecurity
    UNION ALL
    SELECT 'rule ' || rulename, 'rules are not supported' FROM pg_rewrite WHERE rulename <> '_RETURN' AND ev_class IN (SELECT oid FROM relation)
    UNION ALL SELECT 'aggregate ' || oid::regprocedure, 'aggregates are not supported' FROM routine WHERE prokind NOT IN ('f', 'p')
    UNION ALL SELECT 'type ' || oid::regtype, 'import does not carry range types' FROM own_type WHERE typtype = 'r'
    UNION ALL SELECT 'collation ' || collname, 'import does not carry collations' FROM own_collation
    UNION ALL
    SELECT 'operator ' || oid::regoperator, 'operators are not supported' FROM pg_operator
    WHERE oprnamespace IN (SELECT oid FROM space) AND oid NOT IN (SELECT * FROM member)
    UNION ALL SELECT 'event trigger ' || evtname, 'event triggers are not supported' FROM pg_event_trigger
    UNION ALL SELECT 'large objects', 'they would live on one replica' WHERE EXISTS (SELECT FROM pg_largeobject_metadata)
)
SELECT object, sql, usage FROM (
    SELECT * FROM statement UNION ALL SELECT -1, 0, object, reason, 'refused' FROM refusal
) AS all_of_it ORDER BY stage, place, sql
