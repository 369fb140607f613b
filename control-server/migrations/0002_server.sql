-- The server's own rows stand under the share id of all zeros.

-- One row: the certificate authority.
CREATE TABLE authority (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By proxy.
CREATE TABLE proxies (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By the digest of the token's secret.
CREATE TABLE join_tokens (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By share: its name and where its replicas are.
CREATE TABLE catalogue (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
