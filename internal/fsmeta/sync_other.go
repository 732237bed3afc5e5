//go:build !linux

package fsmeta

// CanSyncAll says whether SyncAll does anything here.
const CanSyncAll = false

// SyncAll does nothing: each file must be synced by itself.
func SyncAll(string) error { return nil }
