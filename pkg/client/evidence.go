package client

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
)

// An evidence file is evidenceMagic and a series of frames, each after its length in
// LEB128: an Evidence message and, for an audit, the pieces of the answer, an empty frame,
// and the server's endorsement.
const evidenceMagic = "holdfast evidence 1\n"

// An evidenceDraft is such a file while it is written. Its methods accept nil.
type evidenceDraft struct {
	file   *os.File
	out    *bufio.Writer // which keeps its first error for Flush
	signed bool
	// accusing says that its answer admits a loss, or is false.
	accusing bool
}

func newEvidence(path string, start *pb.Evidence) (*evidenceDraft, error) {
	f, err := os.CreateTemp(filepath.Dir(path), ".holdfast-evidence-")
	if err != nil {
		return nil, err
	}
	d := &evidenceDraft{file: f, out: bufio.NewWriter(f)}
	_, _ = d.out.WriteString(evidenceMagic)
	d.addMessage(start)
	return d, nil
}

func (d *evidenceDraft) add(frame []byte) {
	if d != nil {
		_, _ = d.out.Write(wire.AppendBytes(nil, frame))
	}
}

func (d *evidenceDraft) addMessage(m proto.Message) {
	b, _ := proto.Marshal(m) // its strings are labels that have been checked
	d.add(b)
}

func (d *evidenceDraft) end(endorsement *pb.Endorsement) {
	if d != nil {
		d.add(nil)
		d.addMessage(endorsement)
		d.signed = true
	}
}

func (d *evidenceDraft) accuse() {
	if d != nil {
		d.accusing = true
	}
}

func (d *evidenceDraft) discard() {
	if d != nil {
		_, _ = d.file.Close(), os.Remove(d.file.Name()) // either may have happened
	}
}

func (d *evidenceDraft) commit(path string) error {
	if err := errors.Join(d.out.Flush(), d.file.Sync(), d.file.Close()); err != nil {
		return err
	}
	return durable.Rename(d.file.Name(), path)
}

// record has an answer written to a new draft. The draft that stays is that of the first
// answer that shows damage, or else that of the last answer.
func (a *audit) record(s *session, head *volume.SignedHead, answer *answer) (err error) {
	if a.evidence != nil && a.evidence.accusing && a.evidence.signed {
		return nil
	}
	start := &pb.Evidence{Keys: s.keys.certified, Head: head.Bytes, Challenge: answer.challenge}
	// For an older version the signed answer is the server's word that it has this head.
	if last := a.server.latest; len(last.heads) > 0 && last.last().Hash == head.Hash {
		start.Receipt = last.receipt
	}
	a.evidence.discard()
	a.evidence, err = newEvidence(a.options.Evidence, start)
	answer.evidence = a.evidence
	return err
}

// offerNonce can't be known before the receipt exists, so an offer that has it came later.
func offerNonce(receipt *pb.Endorsement) []byte {
	sum := sha256.Sum256(receipt.GetSignature())
	return sum[:]
}

// recordRollback has the server sign that its latest version is lower than one that it
// has given a receipt for.
func (a *audit) recordRollback(s *session) error {
	known := latestAcknowledged(s)
	i := slices.IndexFunc(s.servers, func(l *server) bool { return l.Party == known.server && l.absence() == nil })
	if i < 0 {
		return fmt.Errorf("the receipt is from %v, which does not answer for the volume", known.server)
	}
	nonce := offerNonce(known.receipt)
	resp, err := s.servers[i].css.GetHeads(s.servers[i].ctx, &pb.GetHeadsRequest{Volume: s.ref, Nonce: nonce})
	if err != nil {
		return err
	}
	offered := resp.GetLatestVersion()
	if offered >= known.head.Version {
		return errors.New("the server's other history is not shorter, and only a lower version can be shown")
	}
	offer, _, err := pki.Offer(s.id, offered, nonce).Accept(resp.GetOffer(), s.client.identity.Authority, known.server)
	if err != nil {
		return fmt.Errorf("the server has not signed which version is its latest: %w", err)
	}
	start := &pb.Evidence{Keys: s.keys.certified, Head: known.head.Bytes, Receipt: known.receipt, OfferedVersion: offered, Offer: offer}
	a.evidence, err = newEvidence(a.options.Evidence, start)
	if err != nil {
		return err
	}
	a.evidence.signed = true
	return nil
}

// latestAcknowledged returns the highest version for which the agent has a receipt at hand.
func latestAcknowledged(s *session) acknowledgement {
	latest := s.lodged
	stored := append([]witnessedHead{{s.state.Pin, s.state.Receipt}}, s.state.Witnessed...)
	for _, known := range stored {
		checked, err := s.checkAcknowledgement(known.Head, known.Receipt)
		if err == nil && checked.head.Version > versionOf(latest.head) && checked.head.Verify(s.keys.public...) == nil {
			latest = checked
		}
	}
	return latest
}

func (a *audit) saveEvidence(s *session, outcome error) {
	verdict := verdictOf(outcome)
	defer func() {
		a.evidence.discard()
		a.evidence = nil
	}()
	if a.options.Evidence == "" || verdict == "" || verdict == Unreachable {
		return
	}
	var err error
	if verdict == Rollback {
		a.evidence.discard()
		err = a.recordRollback(s)
	}
	if err == nil && (a.evidence == nil || !a.evidence.signed) {
		err = errors.New("the server has signed no answer")
	}
	if err == nil && verdict == Damaged && !a.evidence.accusing {
		err = errors.New("no answer that the server has signed shows the damage")
	}
	if err == nil {
		err = a.evidence.commit(a.options.Evidence)
	}
	if a.result.Evidence = a.options.Evidence; err != nil {
		a.result.Evidence = ""
		a.client.options.Warn(fmt.Errorf("no evidence was saved: %w", err))
	}
}
