-- Types and syntax are those that SQLite and PostgreSQL share. Each `record` is MessagePack.

-- `fence` rises with every commit, so a writer that is out of date cannot commit.
CREATE TABLE shares (share BYTEA NOT NULL PRIMARY KEY, fence BIGINT NOT NULL);

-- One row for the share's counters.
CREATE TABLE counters (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By entry.
CREATE TABLE head (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By the change's number.
CREATE TABLE log (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By version.
CREATE TABLE versions (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By entry and version.
CREATE TABLE conflicts (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By replica.
CREATE TABLE replicas (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By replica and entry: the seen and base trees, the queue, and the steps that may be under way.
CREATE TABLE views (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
CREATE TABLE updates (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
CREATE TABLE intents (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
