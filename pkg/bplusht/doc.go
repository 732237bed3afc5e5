// Package bplusht implements a B⁺ hash tree: a sequence of items under one
// hash, with lookup by position, byte offset or key, edits that touch O(log N)
// nodes, and proofs for any set of items.
//
// Nodes never change and are named by their hash, so they may live with a party
// that is not trusted: every node is checked as it is read.
//
// # Hashes
//
// Integers are LEB128, and strings follow their length. Each function is BLAKE3
// in its own domain. A summary is a hash followed by the four [Sums].
//
//	item    Leaf(key, value, bytes, blocks, small)
//	pair    Pair(left summary, right summary)
//	node    Node(height, n, summary of the n entries, keys)
//
// The summary of several entries is the pair of the summaries of the first
// ⌈n/2⌉ and of the rest. A proof thus has log₂ N siblings for an item whatever
// the order, while a lookup reads log_K N nodes. Above height 1, keys is
// Keys(first and last key of each child). It is left out if all keys are empty.
//
// # Nodes
//
// A node is 'B', 1, its height, n, and n entries. At height 1 an entry is an
// item, encoded as it is hashed. Above, it is a child's summary, first key and
// last key.
//
// # Proofs
//
// A proof describes the hash computation from the top down. Each node, pair and
// item begins with a mark:
//
//	0  skipped: its summary follows
//	1  opened: for a node, n, a byte that says whether keys follows, and its
//	   entries; for a pair, both halves; for an item, the item
//	2  a node that the prover has lost: its summary follows
package bplusht
