-- Triggers cannot be switched off, so they are dropped. Each is made again under its own settings.
SELECT CONCAT('DROP TRIGGER ', name),
    CONCAT('SET sql_mode = ''', sql_mode, ''', collation_connection = ''', collation_connection, '''; '),
    CONCAT('SHOW CREATE TRIGGER ', name)
FROM (
    SELECT t.*, CONCAT('`', REPLACE(trigger_name, '`', '``'), '`') AS name
    FROM information_schema.triggers t WHERE trigger_schema = DATABASE()
) AS own ORDER BY action_order
