package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// An acknowledgement is a head with a server's checked receipt. The zero value stands for none.
type acknowledgement struct {
	head    *volume.SignedHead
	receipt *pb.Endorsement
	server  pki.Party
}

// checkAcknowledgement parses a head of this volume, and checks that a server has signed for it.
func (v *Volume) checkAcknowledgement(head []byte, receipt *pb.Endorsement) (acknowledgement, error) {
	chain, err := volume.ParseChain(v.id, [][]byte{head})
	if err != nil {
		return acknowledgement{}, err
	}
	receipt, server, err := pki.Receipt(chain[0].Hash).Accept(receipt, v.client.identity.Authority, pki.Party{Role: pki.Server})
	if err != nil {
		return acknowledgement{}, err
	}
	return acknowledgement{head: chain[0], receipt: receipt, server: server}, nil
}

// acknowledged is checkAcknowledgement for a caller that has no use for the receipt.
func (v *Volume) acknowledged(head []byte, receipt *pb.Endorsement) (*volume.SignedHead, pki.Party, error) {
	a, err := v.checkAcknowledgement(head, receipt)
	return a.head, a.server, err
}

// anchors are the heads that the server's latest must descend from. Either may be missing.
type anchors struct {
	pin *volume.SignedHead
	// kmc is the KMC's head. While the KMC is away, it is the one that the agent has kept, if any.
	kmc acknowledgement
	// earlier is the one that the agent has kept, while the KMC answers. A KMC that was restored
	// from a backup has forgotten it.
	earlier acknowledgement
	// kmcAnswered tells a KMC that has no head from one that could not be asked.
	kmcAnswered bool
}

// missing reports whether nothing at hand could show a rollback.
func (a anchors) missing() bool { return a.pin == nil && a.kmc.head == nil && !a.kmcAnswered }

func (a anchors) newest() *volume.SignedHead { return latestOf(a.pin, a.kmc.head) }

// firstNeeded returns the version from which on the history is needed, given one that the
// operation wants, or zero.
func (a anchors) firstNeeded(wanted uint64) uint64 {
	if a.kmc.head == nil && (a.pin == nil || a.kmcAnswered) {
		return 1 // the KMC's record begins at the beginning
	}
	first := wanted
	for _, known := range []*volume.SignedHead{a.pin, a.kmc.head, a.earlier.head} {
		if known != nil && (first == 0 || known.Version < first) {
			first = known.Version
		}
	}
	return first
}

// witnessed returns the KMC's head that an earlier operation has kept, if one did.
func (v *Volume) witnessed(st *state) (acknowledgement, error) {
	if st.Witnessed == nil {
		return acknowledgement{}, nil
	}
	a, err := v.checkAcknowledgement(st.Witnessed, st.WitnessedReceipt)
	if err != nil {
		return a, fmt.Errorf("%s is damaged (%w); delete it, and the KMC's record will take its place", v.statePath(), err)
	}
	return a, nil
}

// keepWitnessed saves the KMC's head when the server has not shown it, so the pin could not
// move. Otherwise a rollback that the agent has seen would pass once the KMC is down.
func (v *Volume) keepWitnessed(before *state, kmc acknowledgement) {
	if kmc.head == nil || bytes.Equal(kmc.head.Bytes, before.Pin) || bytes.Equal(kmc.head.Bytes, before.Witnessed) {
		return
	}
	v.note(func(st *state) {
		// Another process may have asked the KMC later than this one, or the KMC was restored.
		other, _ := volume.ParseHead(st.Witnessed)
		if versionOf(other) < kmc.head.Version {
			st.Witnessed = kmc.head.Bytes
			st.WitnessedReceipt = kmc.receipt
		}
	})
}

// pinWitnessed makes a pin of a head that the server has acknowledged, and that now neither it
// nor the KMC has. Only a recovery gives up a pin.
func (v *Volume) pinWitnessed(known *state, witnessed acknowledgement) {
	pin := func(st *state) {
		if bytes.Equal(st.Witnessed, witnessed.head.Bytes) {
			st.Pin = witnessed.head.Bytes
			st.Receipt = witnessed.receipt
			st.Witnessed = nil
			st.WitnessedReceipt = nil
		}
	}
	pin(known)
	v.note(pin)
}

// dropWitnessed is for when the pin has passed the KMC's head.
func (v *Volume) dropWitnessed(before *state) {
	if before.Witnessed == nil {
		return
	}
	v.note(func(st *state) {
		if bytes.Equal(st.Witnessed, before.Witnessed) {
			st.Witnessed = nil
			st.WitnessedReceipt = nil
		}
	})
}

// With no anchor, an agent may still begin a volume. It must not begin one anew that the server
// only claims not to have, so it remembers which volumes the tenant had when it enrolled.
const (
	existingFile   = "existing.json"
	existingFormat = 1
)

type existingVolumes struct {
	Names []string `json:"names"`
}

// noteExistingVolumes asks the KMC for them.
func (c *Client) noteExistingVolumes(ctx context.Context) error {
	if c.IsAuditor() {
		return nil
	}
	volumes, err := c.Volumes(ctx)
	if err != nil {
		return err
	}
	var existing existingVolumes
	for _, v := range volumes {
		existing.Names = append(existing.Names, v.Name())
	}
	return durable.WriteJSON(filepath.Join(c.dir, existingFile), existingFormat, existing)
}

// existedAtEnrolment is false for all volumes of an agent that has no such record.
func (v *Volume) existedAtEnrolment() (bool, error) {
	var existing existingVolumes
	err := durable.ReadJSON(filepath.Join(v.client.dir, existingFile), existingFormat, &existing)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return slices.Contains(existing.Names, v.id.Volume), err
}
