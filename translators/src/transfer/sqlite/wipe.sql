SELECT column1 FROM (VALUES
    -- DROP TABLE would have to read the table, which may be corrupt.
    ('PRAGMA writable_schema = ON'),
    ('DELETE FROM sqlite_master WHERE type = ''trigger'' OR tbl_name NOT GLOB ''hrdb_*'''),
    ('PRAGMA writable_schema = RESET'),
    ('VACUUM'))
