-- By entry.
CREATE TABLE leases (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By agent, under the server's own share id.
CREATE TABLE agents (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
