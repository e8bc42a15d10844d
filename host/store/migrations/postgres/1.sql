-- The tables of ../sqlite/1.sql, which says what each is for. Keys sort by their bytes, as there.
CREATE TABLE documents (
    kind     TEXT COLLATE "C" NOT NULL,
    key      TEXT COLLATE "C" NOT NULL,
    body     TEXT,
    revision BIGINT NOT NULL,
    PRIMARY KEY (kind, key)
);
CREATE INDEX documents_by_revision ON documents (revision);

CREATE TABLE components (
    digest TEXT COLLATE "C" PRIMARY KEY,
    bytes  BYTEA NOT NULL
);

CREATE TABLE filter_state (
    tenant     TEXT COLLATE "C" NOT NULL,
    product    TEXT COLLATE "C" NOT NULL,
    key        TEXT COLLATE "C" NOT NULL,
    value      BYTEA NOT NULL,
    size       BIGINT NOT NULL,
    expires_ms BIGINT NOT NULL,
    PRIMARY KEY (tenant, product, key)
);
CREATE INDEX filter_state_by_expiry ON filter_state (expires_ms);

CREATE TABLE filter_usage (
    tenant  TEXT COLLATE "C" NOT NULL,
    product TEXT COLLATE "C" NOT NULL,
    size    BIGINT NOT NULL,
    PRIMARY KEY (tenant, product)
);

-- Once for each statement: a purge that updated one row for each entry would take quadratic time.
CREATE FUNCTION count_filter_state() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO filter_usage
        SELECT tenant, product, sum(size) * TG_ARGV[0]::int FROM changed GROUP BY tenant, product
        ON CONFLICT (tenant, product) DO UPDATE SET size = filter_usage.size + excluded.size;
    RETURN NULL;
END $$;

CREATE TRIGGER count_inserted AFTER INSERT ON filter_state REFERENCING NEW TABLE AS changed
    EXECUTE FUNCTION count_filter_state('1');

CREATE TRIGGER count_deleted AFTER DELETE ON filter_state REFERENCING OLD TABLE AS changed
    EXECUTE FUNCTION count_filter_state('-1');

CREATE TABLE records (
    tenant TEXT COLLATE "C" NOT NULL,
    kind   TEXT COLLATE "C" NOT NULL,
    key    TEXT COLLATE "C" NOT NULL,
    alias  TEXT COLLATE "C",
    body   TEXT NOT NULL,
    PRIMARY KEY (tenant, kind, key)
);
CREATE UNIQUE INDEX records_by_alias ON records (tenant, kind, alias);

INSERT INTO oribi_schema VALUES (1);
