-- The table of ../sqlite/2.sql, which says what it is for.
CREATE TABLE data_key (
    value     BYTEA NOT NULL,
    is_sealed BIGINT NOT NULL,
    is_wiped  BIGINT NOT NULL
);

UPDATE oribi_schema SET version = 2;
