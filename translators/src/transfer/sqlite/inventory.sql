WITH own AS (
    SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT GLOB 'hrdb_*' AND name NOT GLOB 'sqlite_*'
), object (kind, owner, name, part, plain, place) AS (
    SELECT 'table', name, '', '', '', 0 FROM own
    UNION ALL
    SELECT type, tbl_name, CASE type WHEN 'trigger' THEN name ELSE '' END, '', '', 0
    FROM sqlite_master WHERE type IN ('view', 'trigger')
    UNION ALL
    SELECT CASE c.hidden WHEN 0 THEN 'column' ELSE 'generated column' END, own.name, c.name, c.type,
        CASE WHEN c."notnull" THEN 'NOT NULL' ELSE '' END, c.cid
    FROM own, pragma_table_xinfo(own.name) AS c
    UNION ALL
    SELECT CASE WHEN i.partial THEN 'partial index' WHEN i."unique" THEN 'unique key' ELSE 'index' END,
        own.name, i.name, coalesce(c.name, '?'), '', c.seqno
    FROM own, pragma_index_list(own.name) AS i, pragma_index_info(i.name) AS c
    UNION ALL
    SELECT 'foreign key', own.name, k.id, k."from" || ' to ' || k."table" || '.' || k."to",
        'ON DELETE ' || k.on_delete || ' ON UPDATE ' || k.on_update, k.seq
    FROM own, pragma_foreign_key_list(own.name) AS k
)
SELECT kind, '', owner, name, part, plain, '' FROM object ORDER BY place
