SELECT 'SET foreign_key_checks = 0'
UNION ALL
SELECT CONCAT('DROP ', IF(table_type = 'VIEW', 'VIEW', 'TABLE'), ' IF EXISTS `', REPLACE(table_name, '`', '``'), '`')
FROM information_schema.tables WHERE table_schema = DATABASE() AND LEFT(table_name, 5) <> 'hrdb_'
UNION ALL
SELECT CONCAT('DROP ', routine_type, ' IF EXISTS `', REPLACE(routine_name, '`', '``'), '`')
FROM information_schema.routines WHERE routine_schema = DATABASE()
