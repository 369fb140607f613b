//! The control server, the merges and the proxies together, over replicas in memory.

mod properties;
