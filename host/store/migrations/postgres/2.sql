-- The changes of ../sqlite/2.sql, which says what they are for.
CREATE TABLE data_key (
    value     BYTEA NOT NULL,
    is_sealed BIGINT NOT NULL,
    to_wipe   BIGINT NOT NULL
);

ALTER TABLE documents ADD COLUMN format SMALLINT NOT NULL DEFAULT 2;
ALTER TABLE documents ALTER COLUMN format DROP DEFAULT;
ALTER TABLE filter_state ADD COLUMN format SMALLINT NOT NULL DEFAULT 2;
ALTER TABLE filter_state ALTER COLUMN format DROP DEFAULT;
ALTER TABLE records ADD COLUMN format SMALLINT NOT NULL DEFAULT 2;
ALTER TABLE records ALTER COLUMN format DROP DEFAULT;

UPDATE oribi_schema SET version = 2;
