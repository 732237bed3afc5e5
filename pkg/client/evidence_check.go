package client

import (
	"bufio"
	"bytes"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/protobuf/proto"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/volume"
	"github.com/holdfast-pdp/holdfast/internal/wire"
	"github.com/holdfast-pdp/holdfast/pkg/challenge"
)

const maxFrameSize = 8 << 20

// Evidence is what a file proves about a server.
type Evidence struct {
	// Verdict is Intact, Damaged or Rollback. Intact holds for the time of the challenge,
	// and only for one who trusts that its seed was fresh.
	Verdict                Verdict
	Server, Tenant, Volume string
	// Version was made at Time. After a rollback, Offered is the server's latest.
	Version, Offered                 uint64
	Time                             time.Time
	BlocksChecked, SmallFilesChecked uint64
	Damage                           []Damage
	// Scope is what the challenge asked for, and all that Intact is about. It is nil for a rollback.
	Scope *EvidenceScope
}

// CheckEvidence checks a file that an audit has written, with nothing but the KMC's
// certificate. It derives the verdict anew, from what the server has signed. The error
// is nil if the file is authentic, whatever the verdict.
func CheckEvidence(file io.Reader, kmc *x509.Certificate) (*Evidence, error) {
	e, err := checkEvidence(frameReader{bufio.NewReader(file)}, kmc)
	if errors.Is(err, wire.ErrNewer) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("the evidence is not valid: %w", err)
	}
	return e, nil
}

func checkEvidence(in frameReader, kmc *x509.Certificate) (*Evidence, error) {
	if magic, _ := in.Peek(len(evidenceMagic)); string(magic) != evidenceMagic {
		var version int
		if _, _ = fmt.Sscanf(string(magic), "holdfast evidence %d", &version); version > 1 {
			return nil, wire.CheckVersion("the evidence", version, 1)
		}
		return nil, fmt.Errorf("it does not begin with %q", evidenceMagic)
	}
	_, _ = in.Discard(len(evidenceMagic)) // it has been read
	var start pb.Evidence
	if err := in.message(&start); err != nil {
		return nil, err
	}
	head, err := volume.ParseHead(start.GetHead())
	if err != nil {
		return nil, err
	}
	keys, err := pki.CheckTenantKeys(start.GetKeys(), kmc, head.Tenant)
	if err != nil {
		return nil, err
	}
	verifier, err := challenge.NewVerifier(head.Bytes, keys...)
	if err != nil {
		return nil, err
	}
	server := pki.Party{Role: pki.Server}
	if start.GetReceipt() != nil || start.GetOffer() != nil {
		if server, err = pki.Receipt(head.Hash).Check(start.GetReceipt(), kmc, server); err != nil {
			return nil, err
		}
	}

	e := &Evidence{Tenant: head.Tenant, Volume: head.Volume, Version: head.Version, Time: head.Time}
	if start.GetOffer() != nil {
		e.Verdict, e.Offered = Rollback, start.GetOfferedVersion()
		if _, err = pki.Offer(head.ID, e.Offered, offerNonce(start.GetReceipt())).Check(start.GetOffer(), kmc, server); err == nil && e.Offered >= e.Version {
			err = errors.New("the server's latest version is not the lower one")
		}
	} else {
		answer := &savedAnswer{in: in, transcript: pki.NewTranscript(head.Hash, start.GetChallenge())}
		if err = e.verify(verifier, head, start.GetChallenge(), answer); err == nil {
			server, err = answer.signer(kmc, server)
		}
	}
	if _, more := in.ReadByte(); err == nil && more == nil {
		err = errors.New("it goes on after its end")
	}
	e.Server = server.Name
	return e, err
}

func (e *Evidence) verify(verifier *challenge.Verifier, head *volume.SignedHead, encoded []byte, answer io.Reader) error {
	var c challenge.Challenge
	if err := c.UnmarshalBinary(encoded); err != nil {
		return err
	}
	report, err := verifier.Verify(c, answer)
	if e.Verdict = verdictOf(asVerdict(err)); e.Verdict == "" {
		return err
	}
	e.BlocksChecked, e.SmallFilesChecked = report.BlocksChecked, report.SmallChecked
	e.Scope = scopeOf(head, &c, report, e.Verdict)
	for _, d := range report.Damage {
		e.Damage = append(e.Damage, Damage{Name: d.Name, Offset: d.Offset, Length: d.Length, Reason: d.Reason})
	}
	return nil
}

type frameReader struct{ *bufio.Reader }

var errCut = errors.New("it is cut short, or a length in it is wrong")

func (r frameReader) frame() ([]byte, error) {
	n, err := binary.ReadUvarint(r)
	if err != nil || n > maxFrameSize {
		return nil, errCut
	}
	b := make([]byte, n)
	if _, err := io.ReadFull(r, b); err != nil {
		return nil, errCut
	}
	return b, nil
}

// message refuses fields that it does not know, so that no byte of the file goes unchecked.
func (r frameReader) message(m proto.Message) error {
	b, err := r.frame()
	if err == nil {
		err = proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(b, m)
	}
	if err == nil && proto.Size(m) != len(b) {
		err = errors.New("it has fields that don't belong")
	}
	return err
}

// A savedAnswer reads the frames of an answer.
type savedAnswer struct {
	in         frameReader
	transcript pki.Transcript
	unread     bytes.Reader
	err        error
}

func (a *savedAnswer) Read(b []byte) (int, error) {
	if a.unread.Len() == 0 && a.err == nil {
		var frame []byte
		if frame, a.err = a.in.frame(); len(frame) == 0 && a.err == nil {
			a.err = io.EOF
		}
		_, _ = a.transcript.Write(frame) // never fails
		a.unread.Reset(frame)
	}
	if a.err != nil {
		return 0, a.err
	}
	return a.unread.Read(b)
}

// signer reads what the verifier has left, and returns who signed all of it.
func (a *savedAnswer) signer(kmc *x509.Certificate, server pki.Party) (pki.Party, error) {
	var endorsement pb.Endorsement
	_, err := io.Copy(io.Discard, a)
	if err == nil {
		err = a.in.message(&endorsement)
	}
	if err != nil {
		return server, err
	}
	return a.transcript.Statement().Check(&endorsement, kmc, server)
}
