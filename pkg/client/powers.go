package client

import (
	"slices"
	"sync"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/pkg/bls"
)

// sendPowers makes sure that the servers can check and prove the volume's blocks.
func (s *session) sendPowers(params volume.Params) error {
	powers := s.powersFor(params)
	return s.each(1, powers.send)
}

// tenantPowers are worked out only if a server lacks them, and then once for each key epoch.
type tenantPowers struct {
	blockSize int
	byEpoch   []func() *bls.Powers
}

func (s *session) powersFor(params volume.Params) tenantPowers {
	p := tenantPowers{blockSize: params.StoredBlockSize()}
	for _, secret := range s.keys.secrets { // an auditor has none
		p.byEpoch = append(p.byEpoch, sync.OnceValue(func() *bls.Powers { return secret.Powers(p.blockSize) }))
	}
	return p
}

func (p tenantPowers) send(l *server) error {
	l.powers = append(slices.Clone(l.powers), make([]uint32, max(0, len(p.byEpoch)-len(l.powers)))...)
	for i, powers := range p.byEpoch {
		if int(l.powers[i]) >= p.blockSize {
			continue
		}
		if _, err := l.css.PutPowers(l.ctx, &pb.PutPowersRequest{Powers: powers().Bytes(), KeyEpoch: uint32(i + 1)}); err != nil {
			return err
		}
		l.powers[i] = uint32(powers().BlockSize())
	}
	return nil
}
