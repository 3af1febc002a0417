, action (code, words) AS (
    VALUES ('a', 'NO ACTION'), ('r', 'RESTRICT'), ('c', 'CASCADE'), ('n', 'SET NULL'), ('d', 'SET DEFAULT')
), object (kind, schema, owner, name, part, plain, exact, place) AS (
    SELECT CASE relkind WHEN 'r' THEN 'table' WHEN 'p' THEN 'partitioned table' WHEN 'v' THEN 'view'
            WHEN 'S' THEN 'sequence' WHEN 'f' THEN 'foreign table'
            ELSE CASE WHEN relispopulated THEN '' ELSE 'empty ' END || 'materialized view' END,
        schema, relname::text, '', '',
        concat_ws(' ', CASE relpersistence WHEN 'u' THEN 'UNLOGGED' END, CASE WHEN relrowsecurity THEN 'ROW SECURITY' END),
        concat(pg_get_expr(relpartbound, oid), pg_get_partkeydef(oid), pg_get_viewdef(oid)), 0
    FROM relation WHERE relkind IN ('r', 'p', 'v', 'm', 'S', 'f')
    UNION ALL
    SELECT CASE a.attgenerated WHEN '' THEN 'column' ELSE 'generated column' END, r.schema, r.relname::text,
        a.attname::text, concat_ws(' COLLATE ', format_type(a.atttypid, a.atttypmod),
            (SELECT collname FROM pg_collation WHERE oid = a.attcollation AND collname <> 'default')),
        CASE WHEN a.attnotnull THEN 'NOT NULL' ELSE '' END,
        concat(pg_get_expr(d.adbin, d.adrelid), nullif(a.attidentity, '')), a.attnum
    FROM relation r JOIN pg_attribute a ON a.attrelid = r.oid
    LEFT JOIN pg_attrdef d ON d.adrelid = r.oid AND d.adnum = a.attnum
    WHERE r.relkind IN ('r', 'p', 'm') AND a.attnum > 0 AND NOT a.attisdropped
    UNION ALL
    SELECT CASE WHEN i.indpred IS NOT NULL THEN 'partial index' WHEN i.indisprimary THEN 'primary key'
            WHEN i.indisunique THEN 'unique key' ELSE 'index' END,
        r.schema, r.relname::text, i.indexrelid::text, coalesce(a.attname::text, '?'), '',
        pg_get_indexdef(i.indexrelid), place
    FROM relation r JOIN pg_index i ON i.indrelid = r.oid AND i.indisvalid
    CROSS JOIN generate_series(0, i.indnkeyatts - 1) AS place
    LEFT JOIN pg_attribute a ON a.attrelid = r.oid AND a.attnum = i.indkey[place]
    UNION ALL
    SELECT 'foreign key', r.schema, r.relname::text, k.oid::text,
        format('%s to %s.%s', ours.attname, parent.relname, theirs.attname),
        format('ON DELETE %s ON UPDATE %s', on_delete.words, on_update.words),
        concat_ws(' ', k.conname, CASE WHEN k.condeferrable THEN k.condeferred::text END), place
    FROM relation r JOIN pg_constraint k ON k.conrelid = r.oid AND k.contype = 'f' AND k.conparentid = 0
    CROSS JOIN generate_subscripts(k.conkey, 1) AS place
    JOIN pg_class parent ON parent.oid = k.confrelid
    JOIN pg_attribute ours ON ours.attrelid = r.oid AND ours.attnum = k.conkey[place]
    JOIN pg_attribute theirs ON theirs.attrelid = parent.oid AND theirs.attnum = k.confkey[place]
    JOIN action on_delete ON on_delete.code = k.confdeltype::text
    JOIN action on_update ON on_update.code = k.confupdtype::text
    UNION ALL
    SELECT 'check', r.schema, r.relname::text, k.conname::text, '', 'check', pg_get_constraintdef(k.oid), 0
    FROM relation r JOIN pg_constraint k ON k.conrelid = r.oid AND k.contype = 'c'
    UNION ALL
    SELECT 'trigger', r.schema, r.relname::text, t.tgname::text, '',
        CASE t.tgenabled WHEN 'D' THEN 'disabled' ELSE 'enabled' END, pg_get_triggerdef(t.oid), 0
    FROM relation r JOIN pg_trigger t ON t.tgrelid = r.oid AND NOT t.tgisinternal
    UNION ALL
    SELECT 'rule', r.schema, r.relname::text, w.rulename::text, '', '', '', 0
    FROM relation r JOIN pg_rewrite w ON w.ev_class = r.oid AND w.rulename <> '_RETURN'
    UNION ALL
    SELECT 'routine', schema, format('%s(%s)', proname, oidvectortypes(proargtypes)), '', '', md5(prosrc),
        pg_get_function_sqlbody(oid), 0
    FROM routine
    UNION ALL
    SELECT 'type', schema, typname::text, '', '',
        (SELECT string_agg(enumlabel, ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid),
        (SELECT string_agg(pg_get_constraintdef(oid), ' ' ORDER BY conname) FROM pg_constraint WHERE contypid = t.oid), 0
    FROM own_type t
    UNION ALL SELECT 'collation', schema, collname::text, '', '', '', '', 0 FROM own_collation
    UNION ALL SELECT 'extension', '', extname::text, '', '', '', '', 0 FROM own_extension
    UNION ALL SELECT 'schema', '', schema, '', '', '', '', 0 FROM own_schema
)
-- An expression that has been printed and read again may have its casts and brackets elsewhere.
SELECT kind, schema, owner, name, part, plain,
    regexp_replace(exact, '::(character varying|text|bpchar)(\[\])*|[()]', '', 'g')
FROM object ORDER BY place
