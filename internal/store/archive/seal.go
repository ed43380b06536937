package archive

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"filippo.io/age"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
)

// ParseRecipients checks age public keys. No message repeats one, in case it is a secret key.
func ParseRecipients(keys []string) ([]age.Recipient, error) {
	var recipients []age.Recipient
	for _, key := range keys {
		if strings.Contains(strings.ToUpper(key), "AGE-SECRET-KEY-") {
			return nil, fault.Usagef("--recipient was given a secret key, which must stay off this machine; give the public key that age-keygen -y KEY_FILE prints")
		}
		parsed, err := age.ParseRecipients(strings.NewReader(strings.TrimSpace(key)))
		if err != nil {
			return nil, fault.Usagef("--recipient takes an age public key (age1...), as age-keygen -y KEY_FILE prints it")
		}
		recipients = append(recipients, parsed...)
	}
	if len(recipients) > 1 {
		if _, err := age.Encrypt(io.Discard, recipients...); err != nil {
			return nil, fault.Usagef("--recipient: %w", err)
		}
	}
	return recipients, nil
}

// KeyLines returns the keys in a text, each once, without the comments and spaces around them.
func KeyLines(text string) (keys []string) {
	for line := range strings.Lines(text) {
		if key := strings.TrimSpace(line); key != "" && key[0] != '#' && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Keys are age secret keys.
type Keys []age.Identity

// ReadKeys reads the keys in files such as age-keygen writes. An empty name stands for no file.
func ReadKeys(files []string) (Keys, error) {
	var identities Keys
	for _, file := range files {
		if file == "" {
			continue
		}
		if strings.HasPrefix(strings.ToUpper(file), "AGE-SECRET-KEY-") {
			return nil, fault.Usagef("--identity takes the name of a file that holds the key, not the key itself")
		}
		data, err := readKeyFile(file)
		if err != nil {
			return nil, fmt.Errorf("--identity: %w", err)
		}
		// A key that was kept for years may have been through PowerShell, which saves UTF-16, or through a clipboard.
		text, _, _ := transform.String(unicode.BOMOverride(transform.Nop), string(data))
		parsed, err := age.ParseIdentities(strings.NewReader(strings.Join(KeyLines(text), "\n")))
		if err != nil {
			return nil, fmt.Errorf("%s holds no age secret key; give the file that age-keygen wrote, or, if it has a passphrase, --identity <(age -d FILE)", file)
		}
		identities = append(identities, parsed...)
	}
	return identities, nil
}

// readKeyFile stops early in what is far too long to be one, such as a database that was named by mistake.
func readKeyFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, 256<<10))
}

// stampType names a stanza in an age header that decrypts nothing. It holds the
// stamp of the object's last block, by which a machine with no key knows its own history.
const stampType = "afterlook-end"

// stampOf hides the hash, with which a guess at the next block's contents could be checked.
func stampOf(hash trail.Hash) string { return digest(string(hash[:])) }

// stamped is a recipient that adds a stamp to its stanza.
type stamped struct {
	age.Recipient
	stamp string
}

func (s stamped) WrapWithLabels(fileKey []byte) (stanzas []*age.Stanza, labels []string, err error) {
	if labelled, ok := s.Recipient.(age.RecipientWithLabels); ok {
		stanzas, labels, err = labelled.WrapWithLabels(fileKey)
	} else {
		stanzas, err = s.Wrap(fileKey)
	}
	return append(stanzas, &age.Stanza{Type: stampType, Args: []string{s.stamp}}), labels, err
}

// readStamp returns the stamp in an age header, or "" if it has none.
func readStamp(in io.Reader) (string, error) {
	const maxHeader = 1 << 20
	for lines := bufio.NewReader(io.LimitReader(in, maxHeader)); ; {
		line, err := lines.ReadString('\n')
		if err == io.EOF || strings.HasPrefix(line, "---") { //nolint:errorlint // a wrapped one is a failed transfer
			return "", nil
		}
		if stamp, ok := strings.CutPrefix(line, "-> "+stampType+" "); ok || err != nil {
			return strings.TrimSpace(stamp), err
		}
	}
}

// stored returns the name that an object has in this archive.
func (p *place) stored(name string) string {
	if len(p.Recipients) > 0 {
		return name + sealedSuffix
	}
	return name
}

// put creates an object, encrypted if the archive has recipients.
func (p *place) put(ctx context.Context, name string, data io.Reader, size int64, stamp string) error {
	if len(p.Recipients) > 0 {
		recipients, err := ParseRecipients(p.Recipients)
		if err != nil {
			return err
		}
		if stamp != "" {
			recipients[0] = stamped{recipients[0], stamp}
		}
		if data, err = age.EncryptReader(data, recipients...); err != nil {
			return err
		}
	}
	return p.objects.Create(ctx, p.stored(name), data, size)
}

// emptyFrame is a zstd frame of no bytes. With it in the markers, zstd opens every object of an archive.
const emptyFrame = "\x28\xb5\x2f\xfd\x20\x00\x01\x00\x00"

// mark creates a marker, unless it is there.
func (p *place) mark(ctx context.Context, name string) error {
	if err := p.put(ctx, metaFolder+"/"+name, strings.NewReader(emptyFrame), int64(len(emptyFrame)), ""); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// ErrNoKey is matched when an archive is encrypted and no identity that was given opens it.
var ErrNoKey = errors.New("encrypted")

// unsealed decrypts an object, and tells a failed transfer from damage.
type unsealed struct {
	io.Closer
	in    *watched
	plain io.Reader
}

func unseal(path string, in io.ReadCloser, identities []age.Identity) (_ io.ReadCloser, err error) {
	u := &unsealed{Closer: in, in: &watched{Reader: in}}
	if u.plain, err = age.Decrypt(u.in, identities...); err == nil {
		return u, nil
	}
	_ = in.Close()
	if _, ok := errors.AsType[*age.NoIdentityMatchError](err); ok {
		return nil, fmt.Errorf("%s is %w to another key; give --identity the file of a key that it was shipped to", path, ErrNoKey)
	}
	return nil, fmt.Errorf("%s: %w", path, u.blame(err))
}

func (u *unsealed) Read(p []byte) (int, error) {
	n, err := u.plain.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // only a bare one is the end
		err = u.blame(err)
	}
	return n, err
}

func (u *unsealed) blame(err error) error {
	if u.in.failed != nil {
		return u.in.failed
	}
	return fault.Damagedf("the encrypted object is damaged or cut short (%s)", err.Error())
}

// watched remembers why a reader failed.
type watched struct {
	io.Reader
	failed error
}

func (w *watched) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // only a bare one is the end
		w.failed = err
	}
	return n, err
}
