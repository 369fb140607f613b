-- By replica and key, under the replica's share: what its adapter has to remember for the next proxy.
CREATE TABLE notes (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- The rest is used only in PostgreSQL, and is no part of a backup. Times are milliseconds by the database's clock.

-- One row: the server that leads, and its addresses.
CREATE TABLE leader (one BIGINT NOT NULL PRIMARY KEY, server TEXT NOT NULL, expires BIGINT NOT NULL);

-- Commands that were given to another server, for the leader to carry out.
CREATE TABLE errands (id BIGINT NOT NULL PRIMARY KEY, made BIGINT NOT NULL, request BYTEA, reply BYTEA);

-- Whose packets come to the leader from each address of another server.
CREATE TABLE relays (relay TEXT NOT NULL PRIMARY KEY, made BIGINT NOT NULL, client TEXT NOT NULL);
