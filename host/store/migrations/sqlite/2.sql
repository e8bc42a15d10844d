-- From this version on, documents' bodies, filters' values and password hashes are sealed with the
-- one key in this table. `value` is that key, itself sealed with the store key if `is_sealed`.
-- `to_wipe` says which files may still hold old copies: 0 none, 1 this table's, 2 all.
CREATE TABLE data_key (
    value     BLOB NOT NULL,
    is_sealed INTEGER NOT NULL,
    to_wipe   INTEGER NOT NULL
);

-- A node of format 1 that is still running would write in clear. It gives no value for this column,
-- and so its writes fail.
ALTER TABLE documents ADD COLUMN format INTEGER NOT NULL DEFAULT 2;
ALTER TABLE filter_state ADD COLUMN format INTEGER NOT NULL DEFAULT 2;
ALTER TABLE records ADD COLUMN format INTEGER NOT NULL DEFAULT 2;

PRAGMA user_version = 2;
