-- Each view of information_schema is asked about this database by name, or it would open all of them.
-- Definitions are given without qualifiers, since each replica's database has a name of its own.
SELECT kind, '', owner, name, part, plain, REGEXP_REPLACE(exact, '`[^`]+`[.]', '') FROM (
    SELECT IF(table_type = 'BASE TABLE', 'table', LOWER(table_type)) AS kind, table_name AS owner, '' AS name,
        '' AS part, COALESCE(NULLIF(engine, 'InnoDB'), '') AS plain, '' AS exact, 0 AS place
    FROM information_schema.tables WHERE table_schema = DATABASE() AND table_type <> 'VIEW'
    UNION ALL
    SELECT 'view', table_name, '', '', '', view_definition, 0
    FROM information_schema.views WHERE table_schema = DATABASE()
    UNION ALL
    SELECT IF(is_generated = 'NEVER', 'column', 'generated column'), table_name, column_name,
        CONCAT_WS(' COLLATE ', column_type, collation_name),
        IF(is_nullable = 'NO', 'NOT NULL', ''),
        CONCAT_WS(' ', column_default, extra, generation_expression), ordinal_position
    FROM information_schema.columns WHERE table_schema = DATABASE() AND BINARY table_name IN (
        SELECT BINARY table_name FROM information_schema.tables
        WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE')
    UNION ALL
    SELECT IF(index_name = 'PRIMARY', 'primary key', IF(non_unique, 'index', 'unique key')), table_name,
        index_name, column_name, '', CONCAT_WS(' ', index_name, sub_part), seq_in_index
    FROM information_schema.statistics WHERE table_schema = DATABASE()
    UNION ALL
    SELECT 'foreign key', k.table_name, k.constraint_name,
        CONCAT(k.column_name, ' to ', k.referenced_table_name, '.', k.referenced_column_name),
        REPLACE(CONCAT('ON DELETE ', r.delete_rule, ' ON UPDATE ', r.update_rule), 'RESTRICT', 'NO ACTION'),
        k.constraint_name, k.ordinal_position
    FROM information_schema.key_column_usage k JOIN information_schema.referential_constraints r
        ON BINARY r.constraint_name = BINARY k.constraint_name AND BINARY r.table_name = BINARY k.table_name
    WHERE k.table_schema = DATABASE() AND r.constraint_schema = DATABASE() AND k.referenced_table_name IS NOT NULL
    UNION ALL
    SELECT 'check', table_name, CONCAT(level, ' ', constraint_name), '', 'check', check_clause, 0
    FROM information_schema.check_constraints WHERE constraint_schema = DATABASE()
    UNION ALL
    SELECT 'trigger', event_object_table, trigger_name, '',
        CONCAT_WS(' ', action_timing, event_manipulation, action_order), action_statement, 0
    FROM information_schema.triggers WHERE trigger_schema = DATABASE()
    UNION ALL
    SELECT LOWER(routine_type), routine_name, '', '', '', routine_definition, 0
    FROM information_schema.routines WHERE routine_schema = DATABASE()
) AS object WHERE LEFT(owner, 5) <> 'hrdb_' ORDER BY place
