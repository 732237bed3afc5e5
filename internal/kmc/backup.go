package kmc

import (
	"archive/zip"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/boltdb"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/pki"
	"github.com/holdfast-pdp/holdfast/internal/transport"
)

// A backup is a zip file of the folder, which has a checksum for each member. Tokens
// are left out: restored, one that was spent since would work again.
const (
	backupComment = "holdfast kmc backup 1"
	maxMemberSize = 16 << 30
)

// Backup writes a backup of the KMC in dir to a new file. If a server is running, the
// database comes from it, which takes the passphrase.
func Backup(ctx context.Context, dir, passphrase, file string) error {
	if _, err := readAuthority(dir); err != nil {
		return err
	}
	if _, err := os.Lstat(file); err == nil {
		return fmt.Errorf("%s exists; a backup never replaces a file", file)
	}
	return durable.Stream(file, func(w io.Writer) error {
		archive := zip.NewWriter(w)
		member, err := archive.Create(databaseFile)
		if err == nil {
			err = copyDatabase(ctx, dir, passphrase, member)
		}
		names, globErr := fs.Glob(os.DirFS(dir), "[ir]*/[^.]*")
		for _, name := range append(names, masterFile, authorityFile) {
			b, readErr := os.ReadFile(filepath.Join(dir, name))
			if err = cmp.Or(err, globErr, readErr); err != nil {
				return err
			}
			if member, err = archive.Create(name); err == nil {
				_, err = member.Write(b)
			}
		}
		return cmp.Or(err, archive.SetComment(backupComment), archive.Close())
	})
}

func copyDatabase(ctx context.Context, dir, passphrase string, w io.Writer) error {
	db, err := boltdb.Open(filepath.Join(dir, databaseFile), boltdb.ReadOnly, databaseFormat)
	if errors.Is(err, boltdb.ErrLocked) {
		return fetchSnapshot(ctx, dir, passphrase, w)
	} else if err != nil {
		return err
	}
	return errors.Join(snapshot(db, dir, w), db.Close())
}

// snapshot goes by way of a file, so that a slow reader holds no transaction.
func snapshot(db *boltdb.DB, dir string, w io.Writer) error {
	f, err := os.CreateTemp(dir, ".snapshot-")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	defer f.Close()
	if err := cmp.Or(db.Check(), db.CopyTo(f)); err != nil {
		return err
	}
	_, err = io.Copy(w, io.NewSectionReader(f, 0, maxMemberSize))
	return err
}

type snapshotStream struct {
	grpc.ServerStreamingServer[pb.SnapshotResponse]
}

func (s snapshotStream) Write(b []byte) (int, error) {
	return len(b), s.Send(&pb.SnapshotResponse{Data: b})
}

// Snapshot implements the service.
func (s *Server) Snapshot(_ *pb.SnapshotRequest, stream grpc.ServerStreamingServer[pb.SnapshotResponse]) error {
	return snapshot(s.db, s.dir, snapshotStream{stream})
}

// fetchSnapshot calls the running server with a certificate from the master key.
func fetchSnapshot(ctx context.Context, dir, passphrase string, w io.Writer) error {
	_, authority, err := openAuthority(dir, passphrase)
	if err != nil {
		return err
	}
	identity, errIdentity := authority.NewIdentity(pki.TheKMC, time.Now())
	address, errAddress := os.ReadFile(filepath.Join(dir, addressFile))
	host, port, errPort := net.SplitHostPort(string(address))
	if err := cmp.Or(errIdentity, errAddress, errPort); err != nil {
		return err
	}
	if net.ParseIP(host).IsUnspecified() {
		host = "localhost"
	}
	conn, err := transport.Dial(net.JoinHostPort(host, port), identity.ClientTLS(pki.TheKMC))
	if err != nil {
		return err
	}
	defer conn.Close()
	stream, err := pb.NewKeyServiceClient(conn).Snapshot(ctx, &pb.SnapshotRequest{})
	for err == nil {
		var resp *pb.SnapshotResponse
		if resp, err = stream.Recv(); err == nil {
			_, err = w.Write(resp.GetData())
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return transport.Explain("the running KMC", err)
}

// Restore makes a KMC in dir from a backup.
func Restore(file, dir string) error {
	if _, err := os.Lstat(filepath.Join(dir, authorityFile)); err == nil {
		return fmt.Errorf("%s %w", dir, ErrInitialized)
	}
	archive, err := zip.OpenReader(file)
	if err != nil {
		return fmt.Errorf("%s is not a whole backup of a KMC: %w", file, err)
	}
	defer archive.Close()
	if archive.Comment != backupComment {
		return fmt.Errorf("%s is not a backup of a KMC in a format that this release reads", file)
	}
	// The certificate goes last: it marks the folder as whole.
	names := []string{databaseFile, masterFile}
	for _, member := range archive.File {
		if sub, name := path.Split(member.Name); slices.Contains([]string{identitiesDir + "/", revokedDir + "/"}, sub) && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-") == "" {
			names = append(names, member.Name)
		}
	}
	err = makeFolders(dir)
	for _, name := range append(names, authorityFile) {
		if err != nil {
			break
		}
		err = durable.Stream(filepath.Join(dir, name), func(w io.Writer) error {
			member, err := archive.Open(name)
			if err == nil {
				_, err = io.Copy(w, io.LimitReader(member, maxMemberSize))
			}
			if err != nil {
				return fmt.Errorf("%s is damaged: %s: %w", file, name, err)
			}
			return nil
		})
	}
	return err
}
