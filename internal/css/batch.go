package css

import (
	"context"

	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// A batchSource lets the prover read many blocks at once, until ctx ends.
type batchSource struct {
	source
	ctx context.Context
}

func (s batchSource) ReadBlocks(ids []bls.ID, use store.BlockUser) error {
	return s.Blocks(s.ctx, ids, use)
}
