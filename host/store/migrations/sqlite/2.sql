-- From this version on, documents' bodies, filters' values and password hashes are sealed with the
-- one key in this table. `value` is that key, itself sealed with the store key if `is_sealed`.
-- `is_wiped` says that the files have been rid of what they held before this row was written.
CREATE TABLE data_key (
    value     BLOB NOT NULL,
    is_sealed INTEGER NOT NULL,
    is_wiped  INTEGER NOT NULL
);

PRAGMA user_version = 2;
