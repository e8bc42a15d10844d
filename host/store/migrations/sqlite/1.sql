-- Modules, tenants, instances and the like, as JSON. A deleted one stays, with no body, so that
-- other nodes learn of it. `revision` is that of the last commit to touch it.
CREATE TABLE documents (
    kind     TEXT NOT NULL,
    key      TEXT NOT NULL,
    body     TEXT,
    revision INTEGER NOT NULL,
    PRIMARY KEY (kind, key)
);
CREATE INDEX documents_by_revision ON documents (revision);

CREATE TABLE components (
    digest TEXT PRIMARY KEY,
    bytes  BLOB NOT NULL
);

-- What filters keep through the `store` capability.
CREATE TABLE filter_state (
    tenant     TEXT NOT NULL,
    product    TEXT NOT NULL,
    key        TEXT NOT NULL,
    value      BLOB NOT NULL,
    size       INTEGER NOT NULL,
    expires_ms INTEGER NOT NULL,
    PRIMARY KEY (tenant, product, key)
);
CREATE INDEX filter_state_by_expiry ON filter_state (expires_ms);

-- The sum of `size`, so that checking a quota reads one row.
CREATE TABLE filter_usage (
    tenant  TEXT NOT NULL,
    product TEXT NOT NULL,
    size    INTEGER NOT NULL,
    PRIMARY KEY (tenant, product)
);

CREATE TRIGGER count_inserted AFTER INSERT ON filter_state BEGIN
    INSERT INTO filter_usage VALUES (new.tenant, new.product, new.size)
        ON CONFLICT DO UPDATE SET size = size + new.size;
END;

CREATE TRIGGER count_deleted AFTER DELETE ON filter_state BEGIN
    UPDATE filter_usage SET size = size - old.size
        WHERE tenant = old.tenant AND product = old.product;
END;

-- The directory's users, passwords and permissions, as JSON. `alias` is a second unique key.
CREATE TABLE records (
    tenant TEXT NOT NULL,
    kind   TEXT NOT NULL,
    key    TEXT NOT NULL,
    alias  TEXT,
    body   TEXT NOT NULL,
    PRIMARY KEY (tenant, kind, key)
);
CREATE UNIQUE INDEX records_by_alias ON records (tenant, kind, alias);

PRAGMA user_version = 1;
